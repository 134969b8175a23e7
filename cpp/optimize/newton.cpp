#include "optimize/newton.h"

#include <cmath>
#include <utility>

namespace lmmcore {
namespace {

// Work, in multiply-adds, that is not worth saving.
constexpr double kSmallWork = 3e6, kDearWork = 3e7, kPolishWork = 2e8;
constexpr double kManyLevels = 150;
// Above this much rounding error, a criterion that has stopped falling is no optimum.
constexpr double kMostNoise = 1e-2;
// A residual variance that a step takes to zero, where V is singular, may only be very small.
constexpr double kNearlyWhole = 0.999;
// A residual with less than this share of the degrees of freedom has all but vanished.
constexpr double kNoResidualShare = 3e-3;
constexpr double kLeastKept = 0.05;
// Steps that are damped this much lead nowhere, and a search is given up after so many.
constexpr double kMuchDamping = 10;
constexpr int kMostDampedSteps = 8;
// A step that ends this close to a known optimum, a tenth of a standard error, would lead there.
constexpr double kSameOptimum = 0.02;

// The number of cones whose rank the step would raise, and would lower.
std::pair<int, int> rank_changes(const Space& space, const Point& point, const ConeMinimum& target) {
  std::pair<int, int> changes{0, 0};
  for (int c = 0; c < count_of(point); ++c) {
    changes.first += target.ranks[c] > rank_of(space.cones[c], point[c]);
    changes.second += target.ranks[c] < rank_of(space.cones[c], point[c]);
  }
  return changes;
}

// A sampled score is the slope of no criterion, so where its error is large the steps can go in circles.
class CircleWatch {
 public:
  bool is_circling(const Optimum& at) {
    constexpr double kLeastFall = 1e-3, kGapShare = 0.9;
    constexpr int kMostIdleSteps = 8;
    const bool is_lower = at.value < value_ - kLeastFall, is_nearer = at.gap < kGapShare * gap_;
    if (is_lower) value_ = at.value;
    if (is_nearer) gap_ = at.gap;
    num_idle_ = is_lower || is_nearer ? 0 : num_idle_ + 1;
    return num_idle_ > kMostIdleSteps;
  }

 private:
  double value_ = kInfinity, gap_ = kInfinity;  // the least so far
  int num_idle_ = 0;
};

bool any(const std::vector<bool>& flags) {
  return std::find(flags.begin(), flags.end(), true) != flags.end();
}

}  // namespace

bool are_equal(const Point& a, const Point& b) {
  return std::equal(a.begin(), a.end(), b.begin(), [](const auto& x, const auto& y) {
    return x.values == y.values && x.vectors == y.vectors;
  });
}

const char* name_of(Stop stop) {
  constexpr const char* kNames[] = {"tolerance",      "rounding_floor", "no_parameters",  "max_iterations",
                                    "no_descent",     "known_optimum",  "near_floor",     "not_solved",
                                    "sampling_floor", "too_few_probes", "closed_form",    "not_optimised",
                                    "saturated",      "residual_limit", "rank_deficient", "effects_absent"};
  return kNames[static_cast<int>(stop)];
}

Newton::Newton(const Context& context, Engine& engine, const Space& space, const Settings& settings)
    : context_(context),
      engine_(engine),
      space_(space),
      settings_(settings),
      work_(engine.work(space.num_parameters())) {
  for (const Cone& cone : space.cones)
    near_gain_ = std::min(near_gain_, std::max(1.0, cone.num_levels / 100));
}

double Newton::evaluate(const Point& point) {
  for (int c = 0; c < count_of(point); ++c) {
    if (space_.cones[c].curve && !space_.cones[c].curve->contains(point[c].values)) return kInfinity;
  }
  ++evaluations_;
  return engine_.evaluate(evaluated_ = space_.covariances(point));
}

void Newton::restore(const Optimum& optimum) {
  if (space_.covariances(optimum.point) != evaluated_) evaluate(optimum.point);
}

// The average information can be singular by chance, and so can any at a curve's start, so the expected one
// at a point without coincidences has the last word.
void Newton::identify_at(const LocalModel& model, const Point& point) {
  Identification found = model.identification();
  const bool is_special = space_.has_curves() || has_tiny_levels(space_);
  if (!found.is_complete() && (!model.is_exact() || is_special)) {
    const Identification average = std::exchange(found, identify(context_, engine_, space_));
    if (is_special) evaluate(point);
    // A sampled information tells only little from much, and both must agree that there is none.
    for (int c = 0; c < count_of(point) && engine_.is_sampled(); ++c) {
      found.is_absorbed[c] = found.is_confounded[c] && average.is_absorbed[c];
      found.is_confounded[c] = found.is_confounded[c] && average.is_confounded[c];
    }
  }
  is_absorbed_ = std::move(found.is_absorbed);
  is_confounded_ = std::move(found.is_confounded);
  if (any(is_confounded_)) ridge_ = 1e-7;
  has_identification_ = true;
}

// The very first model is at Theta = I, and shows what is identified. Along directions that are not, only
// the exact information is right about being zero, so `exact` is then set if that is cheap.
LocalModel Newton::model_at(const Point& point, bool& exact) {
  const double affordable = space_.has_residual_parameters() ? kPolishWork : kSmallWork;
  const auto lacks_exact = [&] { return !exact && work_.products <= affordable && any(is_confounded_); };
  if (!has_identification_) {
    LocalModel model(context_, engine_, space_, point, exact);
    identify_at(model, point);
    if (!lacks_exact()) return model;
  }
  exact |= lacks_exact();
  return {context_, engine_, space_, point, exact};
}

// An information of full rank shows at any point that all is identified. So where evaluations are dear, a
// given start need not be paid for with a visit to Theta = I. Returns the model there, if it shows that.
std::optional<LocalModel> Newton::identify_at_start(const Point& start, bool exact, double& value) {
  constexpr double kClearNoise = 1e-4;  // More rounding error could pass for information.
  const bool is_dear = work_.iteration > kDearWork || engine_.is_sampled();
  if (!is_dear || space_.has_residual_parameters()) return std::nullopt;
  value = evaluate(start);
  if (value == kInfinity || engine_.noise() > kClearNoise) return std::nullopt;
  std::optional<LocalModel> model(std::in_place, context_, engine_, space_, start, exact);
  Identification found = model->identification();
  if (!found.is_complete()) return std::nullopt;
  is_absorbed_ = std::move(found.is_absorbed);
  is_confounded_ = std::move(found.is_confounded);
  has_identification_ = true;
  return model;
}

// One step downhill. False if there is none.
bool Newton::advance(const LocalModel& model, const ConeMinimum& target, bool is_crawling, Optimum& at) {
  const auto accept = [&](Point point, double least_gain) {
    const double value = evaluate(point);
    if (!(value <= at.value - least_gain + at.noise + engine_.slack())) return std::pair(false, value);
    at.point = std::move(point);
    at.value = value;
    at.noise = engine_.noise();
    return std::pair(true, value);
  };
  if ((target.gain < near_gain_ || (is_crawling && model.is_exact())) &&
      rank_changes(space_, at.point, target) == std::pair(0, 0)) {
    std::optional<Point> point = model.factor_step();
    if (point && accept(std::move(*point), target.gain / 2).first) return true;
    // Scoring turns the range of a large singular covariance very slowly.
    for (double radius = 0.5; is_crawling && model.is_exact() && radius > 1e-3; radius /= 5) {
      if (accept(model.bounded_factor_step(radius), target.gain).first) return true;
    }
  }
  // Newton's steps know nothing of a curve's constraints, and along one scoring can be far too timid.
  if (is_crawling && model.is_exact() && space_.has_constraints() &&
      accept(model.stretched_step(target), target.gain).first)
    return true;
  const double slope = model.slope(target);
  for (double share = 1; -slope * share > at.noise / 4 && share > 1e-14;) {
    // A step that gains far less than the model promised would only cross the valley and back.
    const double wanted = 0.1 * std::min(-slope * share, 10.0);
    const auto [accepted, value] = accept(model.towards(target, share), wanted);
    if (accepted) return true;
    const double vertex = -slope * share / (2 * (value - at.value - slope * share));
    if (std::isfinite(value)) {
      share *= std::clamp(vertex, 0.1, 0.6);
    } else if (space_.has_residual_parameters() && share == 1) {
      share = kNearlyWhole;
    } else {
      share *= space_.has_curves() || space_.has_residual_parameters() ? 0.4 : 0.01;
    }
  }
  return false;
}

// The engine's estimate of its rounding error takes the errors of a sum's terms as independent. Those of
// equal terms are not. So it is measured, on steps too short to change the criterion.
double Newton::measure_noise(const LocalModel& model, const ConeMinimum& target, double value) {
  constexpr double kShare = 1e-3;
  constexpr int kProbes = 4;
  double least = value, greatest = value;
  for (int probe = 1; probe <= kProbes; ++probe) {
    const double other = evaluate(model.towards(target, probe * kShare));
    least = std::min(least, other);
    greatest = std::max(greatest, other);
  }
  return greatest - least;
}

// The last step is too small to matter to the criterion. It is taken to reach the boundary exactly,
// and, where that costs little, for the digits that it adds to the estimates. False if it did matter.
bool Newton::finish(const LocalModel& model, const ConeMinimum& target, Optimum& at) {
  const auto [raised, lowered] = rank_changes(space_, at.point, target);
  if (!lowered && (raised || work_.iteration > kPolishWork || engine_.is_sampled() || target.gain < 1e-18))
    return true;
  std::optional<Point> point = lowered ? std::nullopt : model.factor_step();
  if (!point) point = model.towards(target, 1);
  const double value = evaluate(*point);
  if (!(value <= at.value + at.noise + engine_.slack() + (lowered ? settings_.tolerance : 0))) return true;
  at.point = std::move(*point);
  return std::exchange(at.value, value) - value <= 10 * std::max(settings_.tolerance, at.noise);
}

Optimum Newton::minimise(Point start, const std::vector<Optimum>& known) {
  // With one grouping of many levels the rough information is as good, and half the work.
  const bool is_rough_enough = space_.factor_sizes.size() == 1 && !space_.has_curves() &&
                               !space_.has_residual_parameters() && !space_.cones.empty() &&
                               space_.cones[0].num_levels > kManyLevels && work_.products > 0;
  bool exact = work_.products <= kSmallWork && !is_rough_enough;
  const Point identity = has_identification_ ? start : space_.multiple_of_identity(1);
  Optimum at{start};
  const bool lacks_identification = !are_equal(start, identity);
  std::optional<LocalModel> first =
      lacks_identification ? identify_at_start(start, exact, at.value) : std::nullopt;
  if (lacks_identification && !first) {
    if (evaluate(identity) == kInfinity) return {std::move(start)};
    model_at(identity, exact);
  }
  if (!first) at.value = evaluate(at.point);
  at.noise = engine_.noise();
  if (at.value == kInfinity) return at;
  if (space_.cones.empty()) return {{}, at.value, at.noise, 0, Stop::no_parameters};

  int num_damped = 0;
  CircleWatch watch;
  for (double earlier = kInfinity;; ++at.iterations) {
    const Point here = at.point;
    std::optional<LocalModel> found;
    try {
      found.emplace(first ? std::move(*first) : model_at(here, exact));
      first.reset();
    } catch (const OverflowError&) {
      if (at.iterations == 0) throw;
      break;  // The search has gone where the criterion has no value nearby.
    }
    LocalModel& model = *found;
    const ConeMinimum target = model.scoring_step(is_absorbed_, ridge_);
    if (!std::isfinite(target.gain)) break;
    const bool is_slow = target.gain > 0.05 * at.gap;
    const bool is_crawling = at.iterations >= 3 && target.gain > 0.3 * at.gap;
    // Beside such a variance the residual is rounding error, and the steps have stopped keeping their
    // promise.
    const bool is_lost_in_rounding = std::exchange(earlier, at.value) - at.value < kLeastKept * at.gap &&
                                     at.iterations > 0 &&
                                     space_.largest_variance(at.point) * kEpsilon > kLeastKept;
    at.gap = std::max(target.gain, 0.0) * model.damping();
    if (settings_.report) settings_.report(at.iterations, at.value, at.gap);
    if (!engine_.is_solved()) {
      at.stop = Stop::not_solved;
      break;
    }

    if (at.gap <= std::max(settings_.tolerance, at.noise)) {
      if (!finish(model, target, at) && at.iterations < settings_.max_iterations) continue;
      if (at.noise <= kMostNoise)
        at.stop = at.gap <= settings_.tolerance ? Stop::tolerance : Stop::rounding_floor;
      break;
    }
    if (stops_near_floor_ && model.residual_share() < kNoResidualShare) {
      at.stop = Stop::near_floor;
      break;
    }
    num_damped += model.damping() > kMuchDamping;
    if (is_lost_in_rounding || num_damped > kMostDampedSteps) break;
    if (engine_.is_sampled() && watch.is_circling(at)) break;
    if (at.iterations >= settings_.max_iterations) {
      at.stop = Stop::max_iterations;
      break;
    }
    if (std::any_of(known.begin(), known.end(), [&](const Optimum& other) {
          return other.converged() && at.value >= other.value &&
                 model.distance(target, other.point) < kSameOptimum;
        })) {
      at.stop = Stop::known_optimum;
      break;
    }
    if (at.iterations == 0 && any(is_absorbed_)) {
      const Point zero = space_.multiple_of_identity(0);
      for (int c = 0; c < count_of(here); ++c) {
        if (is_absorbed_[c]) at.point[c] = zero[c];
      }
      at.value = evaluate(at.point);
      continue;
    }
    if (!advance(model, target, is_crawling, at)) {
      if (exact || at.noise > kMostNoise) {
        const double noise = at.gap <= kMostNoise ? 2 * measure_noise(model, target, at.value) : 0;
        if (at.gap <= noise && noise <= kMostNoise) {
          at.noise = noise;
          at.stop = Stop::rounding_floor;
        }
        break;
      }
      exact = true;
      restore(at);
    }
    // The exact information is bought once as much has been spent on slow steps without it.
    exact |= is_slow && at.iterations >= 3 && at.noise <= kMostNoise &&
             work_.products <= at.iterations * work_.iteration;
  }
  return at;
}

}  // namespace lmmcore
