#include "optimize/identification.h"

#include <cmath>

namespace lmmcore {
namespace {

// Nearly equal scales and nearly no correlations confound more than other values do.
Point generic_point(const Space& space) {
  constexpr double kGoldenRatio = 1.618033988749895, kCorrelationOverStart = 5;
  Point point = space.multiple_of_identity(1);
  for (int c = 0; c < space.first_residual(); ++c) {
    const Curve* curve = space.cones[c].curve.get();
    for (int j = 0; curve && !curve->is_linear && j < curve->size(); ++j)
      point[c].values[j] *= curve->is_scale(j) ? 1 + std::fmod(j * kGoldenRatio, 1.0) : kCorrelationOverStart;
  }
  return point;
}

}  // namespace

Identification identification_from(const Context& context, const Chart& chart, const Matrix& information,
                                   double tolerance, bool is_differenced) {
  // Squared shares of a coordinate that lie in the null space: more than none, and all.
  constexpr double kSome = 1e-6, kAll = 1 - 1e-9;
  const std::vector<Cone>& cones = chart.space.cones;
  Identification result{std::vector<bool>(cones.size()), std::vector<bool>(cones.size())};
  Vector scale(chart.origin.size());
  for (int c = 0; c < count_of(cones); ++c)
    scale.segment(chart.first[c], chart.count(c)).setConstant(1 / std::sqrt(cones[c].num_levels));
  // The error of differences is a share of the information itself, which rows rather than levels may give.
  if (is_differenced) scale = scale.cwiseMin(information.diagonal().cwiseAbs().cwiseSqrt().cwiseInverse());
  const Matrix per_level = scale.asDiagonal() * information * scale.asDiagonal();
  Matrix shifted = per_level - tolerance * Matrix::Identity(scale.size(), scale.size());
  if (dense::cholesky(context, shifted.rows(), shifted.data(), shifted.rows())) return result;
  const auto [values, vectors] = dense::spectrum(per_level);
  const Vector in_null_space =
      vectors.rightCols((values.array() <= tolerance).count()).rowwise().squaredNorm();
  for (int c = 0; c < count_of(cones); ++c) {
    const auto own = in_null_space.segment(chart.first[c], chart.count(c));
    result.is_confounded[c] = own.maxCoeff() > kSome;
    result.is_absorbed[c] = own.minCoeff() > kAll;
  }
  return result;
}

// The conditioning makes the mean level's size 1. If one level holds nearly all of that and the fixed effects
// absorb it, the others show only at a variance that suits their own size.
Identification identify(const Context& context, Engine& engine, const Space& space,
                        std::optional<double> degrees) {
  constexpr double kNoiseMargin = 100, kSampledNoInformation = 0.05;
  const auto identify_at = [&](const Point& point, bool allows_for_noise) -> std::optional<Identification> {
    const Chart chart(space, point);
    if (engine.evaluate(space.covariances(point)) == kInfinity) return std::nullopt;
    const double noise = allows_for_noise ? kNoiseMargin * engine.noise() : 0;
    Derivatives d = chart.differentiate(engine, Detail::exact);
    if (degrees && !chart.is_scale_free) d.profiled = 1 / *degrees;
    if (engine.is_sampled())
      return identification_from(context, chart, d.expected(), kSampledNoInformation, true);
    return identification_from(context, chart, d.expected(),
                               noise + (d.is_differenced ? kDifferencedNoInformation : kExactNoInformation),
                               d.is_differenced);
  };
  std::optional<Identification> found = identify_at(generic_point(space), false);
  if (!found) throw OverflowError();
  for (const double power : {0.5, 1.0}) {
    if (found->is_complete() || !has_tiny_levels(space)) break;
    Point point = generic_point(space);
    for (int c = 0; c < space.first_residual(); ++c)
      scale_cone(space.cones[c], point[c], std::max(1.0, std::pow(space.cones[c].level_sizes.least, -power)));
    const std::optional<Identification> again = identify_at(point, true);
    for (int c = 0; again && c < count_of(point); ++c) {
      found->is_absorbed[c] = found->is_absorbed[c] && again->is_absorbed[c];
      found->is_confounded[c] = found->is_confounded[c] && again->is_confounded[c];
    }
  }
  return *found;
}

bool has_tiny_levels(const Space& space) {
  constexpr double kTinySize = 1e-2;
  return std::any_of(space.cones.begin(), space.cones.end(),
                     [](const Cone& cone) { return cone.level_sizes.least < kTinySize; });
}

}  // namespace lmmcore
