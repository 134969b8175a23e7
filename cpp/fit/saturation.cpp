#include "fit/saturation.h"

namespace lmmcore {
namespace {

// Variances relative to the residual's: the least that is looked into, where a runaway is held, and the most
// at which the criterion can be trusted a hundred times further out.
constexpr double kSuspectRatio = 1e6, kHeldRatio = 1e8, kTrustedRatio = 1e12;

double largest_variance(const Space& space, const Point& point) {
  double largest = 0;
  for (const Matrix& covariance : space.covariances(point))
    largest = std::max(largest, covariance.diagonal().maxCoeff());
  return largest;
}

// The same random effects beside a residual variance that is `factor` times smaller.
Point with_smaller_residual(const Space& space, Point point, double factor) {
  for (int c = 0; c < count_of(point); ++c) {
    const Curve* curve = space.cones[c].curve.get();
    if (!curve) point[c].values *= factor;
    if (curve && !curve->terms.empty()) point[c].values = curve->scaled(point[c].values, factor);
  }
  return point;
}

}  // namespace

bool is_saturated(const Design& design, double num_random_effects) {
  return design.fixed().rank() + num_random_effects >= static_cast<double>(design.num_observations()) &&
         !design.spec().sigma;
}

bool is_saturated(const Design& design) {
  double count = 0;
  for (const Factor& factor : design.factors())
    count += static_cast<double>(factor.num_levels) * factor.size();
  return is_saturated(design, count);
}

bool has_known(const Design& design) {
  return std::any_of(design.factors().begin(), design.factors().end(),
                     [](const Factor& factor) { return factor.known != nullptr; });
}

// The count of effects overstates their rank. If that leaves the residual one degree of freedom, a hundredth
// of its best variance costs more than 3.
bool runs_away(Engine& engine, const Space& space, const Optimum& optimum) {
  if (optimum.value == kInfinity || optimum.stop == Stop::max_iterations) return false;
  const double largest = largest_variance(space, optimum.point);
  if (largest < kSuspectRatio) return false;
  if (largest > kTrustedRatio) return true;
  const double further = engine.evaluate(space.covariances(with_smaller_residual(space, optimum.point, 100)));
  return further == kInfinity || further < optimum.value + 1;
}

bool hold_runaway(Engine& engine, const Space& space, Optimum& optimum) {
  if (optimum.value == kInfinity) return false;
  const double largest = largest_variance(space, optimum.point);
  if (largest < kSuspectRatio) return false;
  const bool is_runaway = runs_away(engine, space, optimum);
  if (is_runaway) {
    optimum.point = with_smaller_residual(space, optimum.point, std::min(1.0, kHeldRatio / largest));
    optimum.gap = kNaN;
  }
  optimum.value = engine.evaluate(space.covariances(optimum.point));
  return is_runaway;
}

}  // namespace lmmcore
