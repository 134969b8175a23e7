#include "fit/search.h"

#include <cmath>

#include "fit/saturation.h"
#include "fit/starts.h"
#include "fit/sweeps.h"

namespace lmmcore {
namespace {

// Work is in multiply-adds. Beyond this much for an iteration, other starts are first tried with the large
// factors held fixed.
constexpr double kMuchWork = 3e8;
// What the lines of a sweep, a grid, and one iteration of all starts of one kind may take.
constexpr double kLinesWork = 2e8, kPlaneWork = 5e7, kStartsWork = 1e8;
// Where levels differ widely, the lines may also take about as much as reading the rows does.
constexpr double kLinesWorkPerRow = 1000;
// What an evaluation costs beside the engine's arithmetic.
constexpr double kOverheadWork = 1e4;
// What a step costs for each cubed parameter: within the cones, and within a curve's constraints too.
constexpr double kStepWork = 30, kConstrainedStepWork = 5e4;
// Ratios of the greatest level's size to the least one's. Below the first, one variance has a single optimum.
constexpr double kUneven = 2, kVeryUneven = 10, kWildlyUneven = 300;
constexpr double kMostScattered = 32;
constexpr int kEvaluationsPerStart = 60;  // on average, before scattered starts are given up as too slow
constexpr int kLeastDips = 2, kMostDips = 6, kMostImprovements = 8;
// A low limit on the iterations ends the fit. A curve that uses up this many is worth other starts.
constexpr int kLongSearch = 100;
// Optima that differ by less are the same; and one that is better by more is worth another round.
constexpr double kDistinct = 1e-6, kWorthRound = 1e-3;
constexpr double kSampledDistinct = 0.05;

// The distinct optima that some starts have led to, the best first.
class Optima {
 public:
  Optima(const Context& context, Engine& engine, const Space& space, const Settings& settings, Point start,
         bool stops_near_floor = false)
      : newton_(context, engine, space, settings) {
    if (stops_near_floor) newton_.stop_near_floor();
    found_.push_back(newton_.minimise(std::move(start)));
  }

  Newton& newton() { return newton_; }
  const std::vector<Optimum>& all() const { return found_; }
  const Optimum& best() const { return found_[0]; }

  // An earlier optimum wins a tie.
  void try_starts(std::vector<Point> starts) {
    for (Point& start : starts) {
      Optimum optimum = newton_.minimise(std::move(start), found_);
      if (optimum.stop == Stop::known_optimum || optimum.value == kInfinity) continue;
      const double margin =
          (newton_.is_sampled() ? kSampledDistinct : kDistinct) + 10 * std::max(optimum.noise, best().noise);
      const auto differs = [&](const Optimum& other) {
        return std::abs(other.value - optimum.value) > margin;
      };
      // Along a ridge, a search can end where its criterion has lost digits that another's still has.
      constexpr double kFarNoisier = 1e3;
      const bool is_clearer = optimum.converged() && best().noise > kFarNoisier * optimum.noise &&
                              optimum.value < best().value + best().noise;
      if (optimum.value < best().value - margin || is_clearer ||
          (optimum.converged() && !best().converged() && optimum.value < best().value + margin)) {
        found_.insert(found_.begin(), std::move(optimum));
      } else if ((optimum.converged() || optimum.stop == Stop::near_floor) &&
                 std::all_of(found_.begin(), found_.end(), differs)) {
        found_.push_back(std::move(optimum));
      }
    }
  }

  // Where the likelihood grows without bound as a residual variance goes to zero, the estimate is the best
  // proper optimum.
  void drop_runaways(Engine& engine, const Space& space) {
    std::vector<Optimum> proper;
    const bool is_undecided = best().stop == Stop::near_floor;
    if (is_undecided || runs_away(engine, space, best())) {
      for (const Optimum& optimum : found_) {
        const bool is_proper = optimum.converged() && !runs_away(engine, space, optimum);
        if (is_proper || optimum.stop == Stop::near_floor) proper.push_back(optimum);
        if (is_proper && (!fallback_ || optimum.value < fallback_->value)) fallback_ = optimum;
      }
    }
    newton_.forget();
    if (is_undecided || proper.empty()) return;
    const auto is_lower = [](const Optimum& a, const Optimum& b) { return a.value < b.value; };
    std::iter_swap(proper.begin(), std::min_element(proper.begin(), proper.end(), is_lower));
    found_ = std::move(proper);
  }

  Search summarise() && {
    newton_.restore(best());
    std::vector<double> others;
    for (const Optimum& optimum : found_) {
      if (optimum.converged() && optimum.value > best().value + kDistinct) others.push_back(optimum.value);
    }
    std::sort(others.begin(), others.end());
    return {std::move(found_[0]), std::move(others), newton_.is_confounded(), newton_.evaluations(),
            std::move(fallback_)};
  }

 private:
  Newton newton_;
  std::vector<Optimum> found_;
  std::optional<Optimum> fallback_;
};

// With all other factors held at `point`, those with few levels are a small problem of their own. Returns its
// other optima as starts for the whole, or nothing if the engine cannot set it apart.
std::optional<std::vector<Point>> screened_starts(const Context& context, Solver& engine, const Space& space,
                                                  const Settings& settings, const Point& point) {
  Space small{{1}, {}};
  std::vector<int> factors, cones;
  Point here;
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space.cones[c];
    if (!has_few_levels(space, cone)) continue;
    if (factors.empty() || factors.back() != cone.factor) {
      factors.push_back(cone.factor);
      small.factor_sizes.push_back(space.factor_sizes[cone.factor]);
    }
    small.cones.emplace_back(cone).factor = count_of(factors);
    cones.push_back(c);
    here.push_back(point[c]);
  }
  const std::unique_ptr<Solver> restricted = engine.restricted_to(factors, space.covariances(point));
  if (!restricted) return std::nullopt;
  const Settings quiet{settings.tolerance, settings.max_iterations, {}};
  Optima optima(context, *restricted, small, quiet, here);
  const double present = optima.best().value;
  optima.try_starts(extreme_starts(small));
  optima.try_starts(parallel_starts(small));
  optima.try_starts(Sweep(small, optima.best().point).line_dips(optima.newton()));

  std::vector<Point> starts;
  for (const Optimum& optimum : optima.all()) {
    if (optimum.value == present) continue;
    Point& start = starts.emplace_back(point);
    for (int c = 0; c < count_of(cones); ++c) start[cones[c]] = optimum.point[c];
  }
  return starts;
}

// Decides which further starts a model needs, and can afford.
class Explorer {
 public:
  Explorer(const Context& context, Solver& engine, const Space& space, const Settings& settings,
           Optima& optima)
      : context_(context),
        engine_(engine),
        space_(space),
        settings_(settings),
        optima_(optima),
        work_(engine.work(space.num_parameters())),
        evaluation_work_(engine.work(0).iteration / 2 + kOverheadWork) {
    for (const Cone& cone : space.cones)
      unevenness_ = std::max(unevenness_, cone.level_sizes.greatest / cone.level_sizes.least);
  }

  void run() {
    try_extremes();
    optima_.try_starts(parallel_starts(space_));
    try_strata();
    try_variances_first();
    try_own_starts();
    if (work_.iteration <= kStartsWork) optima_.try_starts(dominant_starts(space_));
    improve();
    if (!is_rugged()) return;
    const double before = optima_.best().value;
    try_scattered();
    if (optima_.best().value < before - kWorthRound) improve();
  }

 private:
  bool any_cone(bool (*has)(const Space&, const Cone&)) const {
    return std::any_of(space_.cones.begin(), space_.cones.end(),
                       [&](const Cone& cone) { return has(space_, cone); });
  }
  bool has_structure() const { return space_.has_curves() || space_.has_residual_parameters(); }
  int affordable_starts() const {
    const double m = space_.num_parameters();
    const double step = (space_.has_constraints() ? kConstrainedStepWork : kStepWork) * m * m * m;
    return static_cast<int>(kStartsWork / (work_.iteration + work_.products + step + kOverheadWork));
  }
  void try_at_most(int count, std::vector<Point> starts) {
    starts.resize(std::min(count, count_of(starts)));
    optima_.try_starts(std::move(starts));
  }

  void try_extremes() {
    if (!any_cone(has_few_levels)) return;
    std::optional<std::vector<Point>> starts;
    const auto is_curve = [](const Cone& cone) { return cone.curve != nullptr; };
    if (std::none_of(space_.cones.begin(), space_.cones.begin() + space_.first_residual(), is_curve) &&
        optima_.best().converged() && (work_.iteration > kMuchWork || engine_.is_sampled())) {
      starts = screened_starts(context_, engine_, space_, settings_, optima_.best().point);
      optima_.newton().forget();
    }
    optima_.try_starts(starts ? std::move(*starts) : extreme_starts(space_));
  }

  // A stratum can lead to an optimum of its own only if its fixed effects differ from those of all rows by a
  // good part of the residuals' size. One evaluation shows that.
  void try_strata() {
    constexpr double kSmallEffects = 1e-4, kLeastShift = 0.03;  // squared, for each row
    const std::vector<Point> plain = stratum_starts(space_, space_.multiple_of_identity(1));
    if (plain.empty() || count_of(plain) * evaluation_work_ > kLinesWork) return;
    const Point small = space_.multiple_of_identity(kSmallEffects);
    std::vector<bool> is_apart(plain.size());
    for (const Point& point : {optima_.best().point, small}) {
      if (optima_.newton().evaluate(point) == kInfinity) continue;
      const Vector common = engine_.fixed_effects();
      const Matrix root = engine_.fixed_factor().triangularView<Eigen::Lower>();
      const double least = kLeastShift * space_.num_rows * engine_.residual_variance();
      const std::vector<Point> precise = stratum_starts(space_, point);
      for (int s = 0; s < count_of(precise); ++s) {
        is_apart[s] = is_apart[s] || optima_.newton().evaluate(precise[s]) == kInfinity ||
                      (root.transpose() * (engine_.fixed_effects() - common)).squaredNorm() > least;
      }
    }
    std::vector<Point> starts, without_effects = stratum_starts(space_, small);
    for (int s = 0; s < count_of(plain); ++s) {
      if (is_apart[s]) starts.push_back(plain[s]);
      if (is_apart[s] && space_.first_residual() > 0) starts.push_back(std::move(without_effects[s]));
    }
    try_at_most(affordable_starts(), std::move(starts));
  }

  // Strata on very different scales can lead the first steps of a correlation astray. So the variances are
  // found first, beside no correlation and beside a strong one, which does not depend on their units.
  void try_variances_first() {
    constexpr int kLeastStarts = 8;
    constexpr double kStrong = 0.9, kRoughly = 1;  // the tolerance of these searches
    const Curve* curve = space_.has_residual_parameters() ? space_.cones.back().curve.get() : nullptr;
    if (!curve || !curve->is_correlation(0) || curve->is_correlation(curve->size() - 1) ||
        affordable_starts() < kLeastStarts)
      return;
    for (const double first :
         {curve->start[0], curve->num_relative > 0 ? (1 - kStrong) * curve->start[0] : kStrong}) {
      auto held = std::make_shared<Curve>(*curve);
      held->start.head(std::max<Index>(curve->num_relative, 1)).setConstant(first);
      for (int j = 0; held->is_correlation(j); ++j) held->lower[j] = held->upper[j] = held->start[j];
      try_from_optimum_of(std::move(held), kRoughly);
    }
  }

  // Starts from the optimum with another curve for the residuals.
  void try_from_optimum_of(std::shared_ptr<const Curve> curve, double tolerance) {
    Space simpler = space_;
    simpler.cones.back().curve = std::move(curve);
    const Settings rough{tolerance, settings_.max_iterations, {}};
    const Optimum found = Newton(context_, engine_, simpler, rough).minimise(simpler.multiple_of_identity(1));
    optima_.newton().forget();
    if (found.value < kInfinity) optima_.try_starts({found.point});
  }

  // The first two simplifications are tried at any size, so that a fit is never worse than theirs.
  void try_own_starts() {
    constexpr double kRoughly = 0.01;
    const Curve* curve = space_.has_residual_parameters() ? space_.cones.back().curve.get() : nullptr;
    const bool is_small = work_.iteration <= kMuchWork;
    for (int i = 0; curve && i < count_of(curve->simplifications) && (is_small || i < 2); ++i) {
      auto held = std::make_shared<Curve>(*curve);
      for (Index j = 0; j < curve->simplifications[i].size(); ++j) {
        if (curve->simplifications[i][j] != 0) held->lower[j] = held->upper[j] = held->start[j] = 0;
      }
      try_from_optimum_of(std::move(held), kRoughly);
    }
    for (int i = 0; curve && is_small && i < count_of(curve->other_starts); ++i) {
      Point start = space_.multiple_of_identity(1);
      start.back().values.head(curve->other_starts[i].size()) = curve->other_starts[i];
      optima_.try_starts({std::move(start)});
    }
  }

  // Looks around the best optimum, until that finds no better one.
  void improve() {
    for (int round = 0; round < kMostImprovements; ++round) {
      const double before = optima_.best().value;
      optima_.try_starts(curve_starts(space_, optima_.best().point));
      sweep(round == 0);
      if (!(optima_.best().value < before - kWorthRound)) return;
    }
  }

  void sweep(bool with_grid) {
    const bool is_small = space_.num_parameters() <= 2, has_several = optima_.all().size() > 1;
    if (!has_structure() && !has_several && unevenness_ < (is_small ? kUneven : kVeryUneven)) return;
    if (optima_.best().value == kInfinity) return;
    const Sweep sweep(space_, optima_.best().point);
    const int most_dips = std::clamp(affordable_starts(), kLeastDips, kMostDips);
    const bool is_risky = has_several || unevenness_ >= kVeryUneven;
    if (with_grid && (is_risky || has_structure()) &&
        sweep.grid_evaluations() * evaluation_work_ <= kPlaneWork)
      return try_at_most(most_dips, sweep.grid_dips(optima_.newton()));
    const double budget = kLinesWork + (is_risky ? kLinesWorkPerRow * space_.num_rows : 0);
    if (sweep.line_evaluations() * evaluation_work_ <= budget)
      try_at_most(most_dips, sweep.line_dips(optima_.newton()));
  }

  // Whether optima can lie in any direction. With hardly more levels than effects, terms compete for the same
  // few differences, and each choice of the directions that get no variance can be an optimum. The evidence
  // is that the best fit is singular, or that two starts ended apart.
  bool is_rugged() const {
    if (space_.num_parameters() < 2) return false;
    bool is_singular = false;
    for (int c = 0; c < count_of(space_.cones); ++c) {
      const dense::Spectrum& theta = optima_.best().point[c];
      is_singular |= rank_of(space_.cones[c], theta) < theta.values.size();
    }
    if (unevenness_ >= kWildlyUneven && space_.num_parameters() > 2 && !space_.is_saturated) return true;
    const bool has_several = optima_.all().size() > 1;
    const bool has_failed = !optima_.best().converged() && optima_.best().stop != Stop::near_floor;
    if (has_structure()) return has_several || is_singular || has_failed;
    // A saturated likelihood may have no bound, and far starts would trade a proper optimum for that.
    return !space_.is_saturated && (has_several || (is_singular && any_cone(has_scarce_levels)));
  }

  // A second round follows if there are several optima.
  void try_scattered() {
    const int count = std::min(
        static_cast<int>(std::min(4.0 * (space_.num_parameters() + 1), kMostScattered)), affordable_starts());
    std::mt19937 generator;
    const int spent = optima_.newton().evaluations();
    for (int i = 0; i < (optima_.all().size() > 1 ? 2 * count : count); ++i) {
      optima_.try_starts({scattered_start(space_, generator)});
      if (optima_.newton().evaluations() - spent > 2 * count * kEvaluationsPerStart) return;
    }
  }

  const Context& context_;
  Solver& engine_;
  const Space& space_;
  const Settings& settings_;
  Optima& optima_;
  Work work_;
  double evaluation_work_;
  double unevenness_ = 1;  // the largest ratio of the sizes of two levels of a grouping
};

}  // namespace

Search search_from(const Context& context, Engine& engine, const Space& space, const Settings& settings,
                   Point start) {
  return Optima(context, engine, space, settings, std::move(start)).summarise();
}

Search search_from_all_starts(const Context& context, Solver& engine, const Criterion& criterion,
                              const Space& space, const Settings& settings,
                              const std::optional<Point>& first) {
  Optima optima(context, engine, space, settings, first ? *first : space.multiple_of_identity(1),
                has_proper_floor(engine, space));
  const bool has_crawled = optima.best().iterations >= kLongSearch &&
                           (space.has_curves() || space.has_residual_parameters() || space.is_saturated);
  if (space.cones.empty() || optima.best().stop == Stop::not_solved ||
      (optima.best().stop == Stop::max_iterations && !has_crawled))
    return std::move(optima).summarise();
  Explorer(context, engine, space, settings, optima).run();
  // With free covariances and independent residuals, the restricted likelihood has a limit, which is its
  // best.
  const bool may_be_unbounded =
      !criterion.restricted || space.has_curves() || space.has_residual_parameters();
  if (may_be_unbounded && can_run_away(space)) optima.drop_runaways(engine, space);
  return std::move(optima).summarise();
}

}  // namespace lmmcore
