#include "fit/saturation.h"

#include <cmath>

namespace lmmcore {
namespace {

// Ratios of the largest variance to the residual's: the least that is looked into, where a runaway is held,
// and the most at which the criterion can be trusted a probe further out.
constexpr double kLargeRatio = 1e4, kSuspectRatio = 1e6, kHeldRatio = 1e8, kTrustedRatio = 1e12;
// A probe divides a residual variance by this. If the data give that variance even one degree of freedom, the
// probe raises the criterion by more than 3, and if the likelihood has no bound it lowers it as much.
constexpr double kProbe = 100, kFlat = 1;
// On the floor the criterion has lost ten digits. Values that differ by less than this are a tie.
constexpr double kTie = 1e-4;

// The point with the least variance of the residuals' own that is not zero multiplied by a factor.
Point with_least_residual_times(const Space& space, Point point, double factor) {
  int narrowest = space.first_residual();
  const auto share = [&](int c) {
    const VarianceRange range = variance_range(space.cones[c], point[c]);
    return range.greatest > 0 ? range.least / range.greatest : kInfinity;
  };
  for (int c = narrowest + 1; c < count_of(point); ++c)
    narrowest = share(c) < share(narrowest) ? c : narrowest;
  const Curve* curve = space.cones[narrowest].curve.get();
  Vector& values = point[narrowest].values;
  std::optional<Index> least;
  for (Index j = 0; j < values.size(); ++j) {
    if ((!curve || curve->is_scale(j)) && values[j] > 0 && (!least || values[j] <= values[*least])) least = j;
  }
  if (least) values[*least] *= std::pow(factor, curve ? curve->degrees[*least] : 1);
  return point;
}

void lift_variances(const Cone& cone, dense::Spectrum& theta, double least) {
  for (Index j = 0; j < theta.values.size(); ++j) {
    if (!cone.curve || cone.curve->is_scale(j))
      theta.values[j] = std::max(theta.values[j], std::pow(least, cone.curve ? cone.curve->degrees[j] : 1));
  }
}

Point with_residuals_lifted(const Space& space, Point point) {
  const double largest = std::max(space.residual_range(point).greatest, space.largest_variance(point));
  const bool has_one_cone =
      count_of(point) - space.first_residual() == 1 || space.end_of_free() == count_of(point);
  for (int c = space.first_residual(); c < count_of(point); ++c) {
    const double greatest = has_one_cone ? largest : variance_range(space.cones[c], point[c]).greatest;
    lift_variances(space.cones[c], point[c], greatest / kHeldRatio);
  }
  return point;
}

bool has_own_variances(const Space& space) {
  return space.residual_has_size || (space.sigma_is_known && space.has_residual_parameters());
}

// With R singular, a few groups' V can become so too, and the likelihood has a spike there. It shows as a
// rounding error that is far above that of a regular R, or that comes from far fewer groups.
bool has_singular_group(Engine& engine, const Space& space, const Point& point) {
  constexpr double kSpikeNoise = 1e3, kSpikeShare = 0.2;
  if (engine.evaluate(space.covariances(point)) == kInfinity) return true;
  const double noise = engine.noise(), num_noisy = engine.num_noisy_blocks();
  if (num_noisy == kInfinity) return false;  // Such an engine has no value at a spike.
  const std::vector<double> resolutions = space.resolutions(point);
  Point regular = point;
  for (int c = space.first_residual(); c < count_of(point); ++c)
    lift_variances(space.cones[c], regular[c], resolutions[c]);
  return engine.evaluate(space.covariances(regular)) < kInfinity &&
         (noise > kSpikeNoise * engine.noise() || num_noisy < kSpikeShare * engine.num_noisy_blocks());
}

bool own_variance_runs_away(Engine& engine, const Space& space, const Optimum& optimum) {
  if (space.is_residual_singular(optimum.point) && has_singular_group(engine, space, optimum.point))
    return true;
  const VarianceRange range = space.residual_range(optimum.point);
  if (std::max(range.greatest, space.largest_variance(optimum.point)) < kLargeRatio * range.least)
    return false;
  // All of the residuals' variances may be sinking together.
  if (space.largest_variance(optimum.point) > kSuspectRatio * range.greatest) {
    const double further = engine.evaluate(space.covariances(space.scaled(optimum.point, kProbe)));
    if (further + engine.noise() < optimum.value - kFlat) return true;
  }
  const auto value_at = [&](double factor) {
    const double value =
        engine.evaluate(space.covariances(with_least_residual_times(space, optimum.point, factor)));
    return engine.noise() < kFlat / kProbe ? value : kInfinity;
  };
  const double further = value_at(1 / kProbe);
  if (further < kInfinity && further > optimum.value + kFlat) return false;
  return value_at(0) == kInfinity;
}

Point at_floor(const Space& space, const Point& point) {
  return space.scaled(point, 1 / (kResidualFloor * space.largest_variance(point)));
}

// Whether V is positive definite without a residual. It then grows as a whole with the terms, so the
// criterion stays as it is, and X'V^-1 X shrinks as a whole. Returns the criterion at the point, or infinity.
double proper_value(Solver& engine, const Space& space, const Point& point) {
  constexpr double kGrowth = 10;
  // If one eigenvalue of V has sunk to the residual's size, the criterion moves by less than kFlat.
  constexpr double kFlatPerRow = 1e-3;
  const double flat = std::min(kFlat, kFlatPerRow * static_cast<double>(space.num_rows));
  if (!(space.largest_variance(point) > 0)) return kInfinity;
  const auto fixed_log_det = [&] { return 2 * engine.fixed_factor().diagonal().array().log().sum(); };
  const double further = engine.evaluate(space.covariances(space.scaled(point, kGrowth)));
  if (further == kInfinity) return kInfinity;
  const double shrunk = fixed_log_det(), value = engine.evaluate(space.covariances(point));
  if (!(std::abs(value - further) < flat)) return kInfinity;
  // A centred genomic matrix is singular only along the intercept, which REML does not see.
  if (space.has_related_levels) return value;
  const double rank = static_cast<double>(engine.fixed_factor().rows());
  return std::abs(fixed_log_det() - shrunk - rank * std::log(kGrowth)) < kFlat ? value : kInfinity;
}

// The lowest point that has the covariances of one on the floor and a residual that counts.
Optimum best_above_floor(Engine& engine, const Space& space, Point point, int& evaluations) {
  constexpr double kStep = 10;
  Optimum best;
  for (point = space.scaled(point, kHeldRatio * kResidualFloor); space.largest_variance(point) > 1 / kStep;
       point = space.scaled(point, 1 / kStep), ++evaluations) {
    if (const double value = engine.evaluate(space.covariances(point)); value < best.value)
      best = {point, value};
  }
  return best;
}

}  // namespace

bool can_run_away(const Space& space) { return has_own_variances(space) || space.is_saturated; }

bool runs_away(Engine& engine, const Space& space, const Optimum& optimum) {
  if (optimum.value == kInfinity || !can_run_away(space) || space.is_at_floor(optimum.point)) return false;
  if (has_own_variances(space)) return own_variance_runs_away(engine, space, optimum);
  const double largest = space.largest_variance(optimum.point);
  if (space.is_floor || optimum.stop == Stop::max_iterations || largest < kSuspectRatio) return false;
  // The way out may also turn a singular covariance, which the probe does not. Rounding stalls a search on
  // it.
  if (largest > (optimum.stop == Stop::no_descent ? kHeldRatio : kTrustedRatio)) return true;
  const double further = engine.evaluate(space.covariances(space.scaled(optimum.point, kProbe)));
  return further == kInfinity || further < optimum.value + kFlat;
}

bool hold_runaway(Solver& engine, const Space& space, Optimum& optimum, double rounding) {
  if (optimum.value == kInfinity || !can_run_away(space)) return false;
  const bool is_rounding = has_own_variances(space) &&
                           space.residual_range(optimum.point).least * engine.residual_variance() <= rounding;
  const bool is_runaway = is_rounding || runs_away(engine, space, optimum);
  if (is_runaway) {
    optimum.gap = kNaN;
    optimum.point =
        has_own_variances(space)
            ? with_residuals_lifted(space, optimum.point)
            : space.scaled(optimum.point, std::min(1.0, kHeldRatio / space.largest_variance(optimum.point)));
  }
  optimum.value = engine.evaluate(space.covariances(optimum.point));
  return is_runaway;
}

// r2 is then all the random effects' part, which falls in proportion as their variances grow.
bool fits_exactly(Solver& engine, const Space& space, const Optimum& optimum) {
  constexpr double kEffectsShare = 0.9;
  if (space.sigma_is_known || space.residual_has_size) return false;
  const double largest = space.largest_variance(optimum.point);
  if (largest < kSuspectRatio) return false;
  const auto squares_at = [&](double ratio) {
    engine.evaluate(space.covariances(space.scaled(optimum.point, ratio / largest)));
    return engine.residual_squares();
  };
  const double ratio = std::min(largest, kTrustedRatio);
  // Terms that alone make V positive definite fit any response, and a residual of zero is an estimate.
  const bool is_exact = !has_proper_floor(engine, space) &&
                        squares_at(ratio / kProbe) > kEffectsShare * kProbe * squares_at(ratio);
  engine.evaluate(space.covariances(optimum.point));
  return is_exact;
}

bool has_proper_floor(Solver& engine, const Space& space) {
  return space.is_saturated && !space.residual_has_size && !space.is_floor &&
         proper_value(engine, space, space.multiple_of_identity(1 / kResidualFloor)) < kInfinity;
}

void search_floor(const Context& context, Solver& engine, const Criterion& criterion, const Space& space,
                  const Settings& settings, bool with_all_starts, Search& search) {
  // A floor that is this near to the best value is searched from all starts, where an iteration is small
  // work.
  constexpr double kPromising = 20, kSmallWork = 3e7;
  Optimum& best = search.best;
  if (!space.is_saturated || space.residual_has_size || best.value == kInfinity) return;
  Space floor = space;
  floor.is_floor = true;
  const bool is_near = best.stop == Stop::near_floor || space.largest_variance(best.point) >= kLargeRatio;
  const bool is_cheap = with_all_starts && engine.work(space.num_parameters()).iteration <= kSmallWork;
  if (!is_near && !is_cheap && best.stop != Stop::no_descent) return;
  const bool is_proper = has_proper_floor(engine, space);
  search.evaluations += 2;

  const Settings quiet{settings.tolerance, settings.max_iterations, {}};
  // A start whose optimum has a residual would creep away from the floor for ever.
  constexpr int kMostFloorIterations = 50;
  const Settings brief{settings.tolerance, std::min(settings.max_iterations, kMostFloorIterations), {}};
  const auto replace_best = [&](Optimum optimum) {
    if (best.converged() && best.value > optimum.value + kTie) search.others.push_back(best.value);
    std::sort(search.others.begin(), search.others.end());
    optimum.iterations += best.iterations;
    best = std::move(optimum);
  };
  double least_on_floor = kInfinity;
  bool is_unbounded = false;  // a search on the floor has ended where V is singular
  // A search on its way to the floor has the value that it would have there, and loses a tie.
  const auto consider = [&](Search found) {
    search.evaluations += found.evaluations;
    Optimum& optimum = found.best;
    if (!(space.largest_variance(optimum.point) > 0)) return;
    optimum.point = at_floor(space, optimum.point);
    optimum.value = proper_value(engine, space, optimum.point);
    is_unbounded |= optimum.value == kInfinity;
    if (!optimum.converged()) return;
    least_on_floor = std::min(least_on_floor, optimum.value);
    const bool is_on_its_way = !best.converged() || runs_away(engine, space, best);
    const double there =
        is_on_its_way && is_near ? proper_value(engine, space, at_floor(space, best.point)) : kInfinity;
    const double rival = there < best.value + kTie ? there : best.value;
    if (!(optimum.value <= rival + (is_on_its_way ? kTie + optimum.noise : -kTie))) return;
    if (is_on_its_way) best.stop = Stop::no_descent;
    replace_best(std::move(optimum));
  };
  if (is_proper && is_near) consider(search_from(context, engine, floor, quiet, at_floor(space, best.point)));
  if (is_proper && is_cheap)
    consider(search_from(context, engine, floor, quiet, floor.multiple_of_identity(1)));
  if (is_proper && (!best.converged() || (is_cheap && least_on_floor < best.value + kPromising)))
    consider(search_from_all_starts(context, engine, criterion, floor, brief));
  if (best.stop == Stop::near_floor) {
    best.stop = Stop::no_descent;
    replace_best(search_from(context, engine, space, quiet, best.point).best);
  } else if (space.is_at_floor(best.point)) {
    const Optimum above = best_above_floor(engine, space, best.point, search.evaluations);
    if (above.value < best.value - kTie - best.noise) {
      best.stop = Stop::no_descent;
      replace_best(search_from(context, engine, space, quiet, above.point).best);
    }
  }
  if (search.fallback && runs_away(engine, space, best) &&
      (is_unbounded || proper_value(engine, space, at_floor(space, best.point)) == kInfinity)) {
    best = std::move(*search.fallback);
    std::erase_if(search.others, [&](double value) { return value <= best.value + kTie; });
  }
  engine.evaluate(space.covariances(best.point));
}

}  // namespace lmmcore
