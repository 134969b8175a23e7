#include "optimize/three_step.h"

#include <cmath>

namespace lmmcore {
namespace {

constexpr int kLeastIterations = 10;
// Effects with this many times the variance that the data can resolve are as good as fixed ones.
constexpr double kAsFixed = 1e8;

// By cone: T / N and U / N, in the coordinates of a chart.
struct EffectMoments {
  std::vector<Matrix> traces, squares;
};

struct ThreeStepIterate {
  Point point;
  double variance;
  Vector fixed;  // conditioned
};

bool is_singular_point(const Point& point) {
  return std::any_of(point.begin(), point.end(),
                     [](const dense::Spectrum& theta) { return rank_of(theta) < theta.values.size(); });
}

double relative_to(double change, double size) { return change > 0 ? change / size : 0; }

class ThreeStepper {
 public:
  ThreeStepper(const Context& context, const ThreeStepModel& model, bool is_version_2, int& evaluations)
      : context_(context),
        model_(model),
        space_(model.space),
        engine_(model.engine),
        is_version_2_(is_version_2),
        is_anova_(space_.factor_sizes.size() > 1),
        evaluations_(evaluations) {
    evaluate(space_.multiple_of_identity(0));
    ols_ = engine_.fixed_effects();
    ols_variance_ = engine_.residual_variance();
    ols_factor_ = engine_.fixed_factor();
    pull_ = Vector::Zero(ols_.size());
  }

  double evaluate(const Point& point) {
    ++evaluations_;
    const double value = engine_.evaluate(space_.covariances(point));
    if (value == kInfinity) model_.refuse();
    return value;
  }

  Vector coef(const Vector& fixed) const { return model_.pilot + small_product(model_.fixed_map, fixed); }
  Vector ols_coef() const { return coef(ols_); }

  // The effects are the shortest least-squares fit to the residuals of the least-squares fixed effects.
  ThreeStepIterate paper_start() {
    double resolution = kInfinity;
    for (const Cone& cone : space_.cones) resolution = std::min(resolution, cone.resolution);
    ThreeStepIterate start{space_.multiple_of_identity(kAsFixed * resolution), ols_variance_, ols_};
    evaluate(start.point);
    const Chart chart(space_, start.point);
    const double squares = hold_fixed_effects(ols_, start.point);
    const EffectMoments found = moments(*held_, chart, 1);
    if (is_anova_ && variance_from(squares) > 1e-6 * ols_variance_) start.variance = variance_from(squares);
    for (int c = 0; c < count_of(start.point); ++c) {
      const Matrix mean = congruence(x_of(chart, c), found.squares[c]) / start.variance;
      // The chart's unit is the huge variance, so X is scaled up before its rank is judged.
      start.point[c] = theta_of(chart.scalings[c] / std::sqrt(kAsFixed), kAsFixed * mean, chart.sizes[c]);
    }
    if (!is_version_2_) held_.reset();
    return start;
  }

  ThreeStepIterate given_start(const Point& point) {
    evaluate(point);
    return {point, engine_.residual_variance(), engine_.fixed_effects()};
  }

  // The engine must be at the iterate's point.
  ThreeStepIterate step(const ThreeStepIterate& from) {
    const Chart chart(space_, from.point);
    ThreeStepIterate to{{}, engine_.residual_variance(), engine_.fixed_effects()};
    if (is_version_2_) {
      to.fixed = from.fixed + least_squares(pull_);
      to.variance = variance_from(hold_fixed_effects(to.fixed, from.point));
    }
    EffectMoments found = is_version_2_ ? moments(*held_, chart, 1) : moments(engine_, chart, to.variance);
    // With several factors, version 1 takes the spread of the effects at the new sigma^2 (S4.2, step 2b).
    double shrink = 1;
    if (is_anova_ && !is_version_2_) {
      shrink = from.variance / to.variance;
      Point shrunk = from.point;
      for (dense::Spectrum& theta : shrunk) theta.values *= shrink;
      evaluate(shrunk);
      found.traces = moments(engine_, chart, 1).traces;
    }
    for (int c = 0; c < count_of(from.point); ++c) {
      const Matrix x = x_of(chart, c);
      const Matrix gained = found.squares[c] / to.variance - shrink * shrink * found.traces[c];
      to.point.push_back(
          theta_of(chart.scalings[c], shrink * x + congruence(x, gained), rank_of(from.point[c])));
    }
    return to;
  }

  // The relative changes of the paper's three tests.
  struct Changes {
    double covariances, others;
  };
  Changes changes(const ThreeStepIterate& from, const ThreeStepIterate& to) const {
    const Vector now = to.variance * model_.covariance_entries(to.point);
    const Vector moved = now - from.variance * model_.covariance_entries(from.point);
    const bool is_diagonal = space_.num_parameters() == count_of(space_.cones);
    // Fixed effects near zero never pass a relative test, so a change that is rounding error is none.
    const Vector shift = to.fixed - from.fixed;
    const double of_coef =
        shift.norm() <= 1e-14 * std::sqrt(ols_variance_)
            ? 0
            : relative_to(small_product(model_.fixed_map, shift).norm(), coef(to.fixed).norm());
    return {is_diagonal ? relative_to(moved.norm(), now.norm())
                        : relative_to(moved.cwiseAbs().maxCoeff(), now.maxCoeff()),
            std::max(of_coef, std::abs(to.variance - from.variance) / to.variance)};
  }

 private:
  static Matrix x_of(const Chart& chart, int c) {
    return unpack(&chart.origin[chart.first[c]], chart.sizes[c]);
  }

  double variance_from(double squares) const { return model_.criterion.variance(squares); }

  // (X'X)^-1 x.
  Vector least_squares(Vector x) const {
    dense::solve_forward(context_, x.size(), ols_factor_.data(), x.size(), 1, x.data());
    dense::solve_backward(context_, x.size(), ols_factor_.data(), x.size(), 1, x.data());
    return x;
  }

  // Taking the pull X'V^-1 (y - X beta) off the right side of Henderson's equations makes beta their
  // solution. The held engine solves those. Returns (y - X beta)'V^-1 (y - X beta).
  double hold_fixed_effects(const Vector& fixed, const Point& point) {
    Matrix factor = engine_.fixed_factor();
    for (Index j = 1; j < factor.cols(); ++j) factor.col(j).head(j).setZero();
    const Vector whitened = small_product(factor.transpose(), engine_.fixed_effects() - fixed);
    pull_ = small_product(factor, whitened);
    if (!held_) held_ = model_.new_engine({false, model_.criterion.degrees, 1.0, 0});
    const Index p = fixed.size();
    Matrix without_pull = Matrix::Zero(p + 1, p + 1);
    without_pull.col(p).head(p) = -pull_;
    without_pull.row(p).head(p) = -pull_;
    held_->set_other_rows(std::move(without_pull));
    ++evaluations_;
    if (held_->evaluate(space_.covariances(point)) == kInfinity) model_.refuse();
    return engine_.residual_squares() + whitened.squaredNorm();
  }

  // `variance` is the engine's own, by which it divides U.
  EffectMoments moments(Engine& engine, const Chart& chart, double variance) const {
    const Derivatives derivatives = engine.differentiate(chart.directions, Detail::none);
    EffectMoments found;
    for (int c = 0; c < count_of(space_.cones); ++c) {
      const double sets = space_.cones[c].num_levels * count_of(space_.cones[c].to_conditioned);
      found.traces.push_back(unpack(&derivatives.trace[chart.first[c]], chart.sizes[c]) / sets);
      found.squares.push_back(unpack(&derivatives.quadratic[chart.first[c]], chart.sizes[c]) *
                              (variance / sets));
    }
    return found;
  }

  const Context& context_;
  const ThreeStepModel& model_;
  const Space& space_;
  Solver& engine_;
  bool is_version_2_, is_anova_;
  int& evaluations_;
  Vector ols_, pull_;  // the pull is X'(y - X beta - Z b) at the last iterate
  Matrix ols_factor_;
  double ols_variance_;
  std::unique_ptr<Solver> held_;
};

// The steps approach a singular covariance like 1 / t, so no iterate shows its rank. Newton's steps do.
Point singular_limit(const Context& context, Engine& engine, const Space& space, const Optimum& at,
                     int& evaluations) {
  const Settings quiet;
  Newton newton(context, engine, space, quiet);
  Optimum limit = newton.minimise(at.point);
  newton.restore(at);
  evaluations += newton.evaluations();
  return limit.converged() && is_singular_point(limit.point) ? std::move(limit.point) : Point();
}

}  // namespace

ThreeStepResult three_step(const Context& context, const ThreeStepModel& model, const Settings& settings,
                           bool is_version_2, const std::optional<Point>& start, Judge& judge,
                           const Observer& observe, int& evaluations) {
  ThreeStepper stepper(context, model, is_version_2, evaluations);
  ThreeStepIterate iterate = start ? stepper.given_start(*start) : stepper.paper_start();
  const Vector ols = stepper.ols_coef();
  ThreeStepResult result;
  result.coef_at_ols = true;
  Optimum& at = result.optimum;
  ThreeStepper::Changes changes{kNotGiven, kNotGiven};

  for (int next_test = kLeastIterations;; ++at.iterations) {
    at.point = iterate.point;
    at.value = stepper.evaluate(at.point);
    const double change = std::max(changes.covariances, changes.others);
    observe({at.iterations, at.value, &at.point, kNotGiven, kNotGiven, change, iterate.variance});
    result.coef_at_ols &= is_near_ols(stepper.coef(iterate.fixed), ols, settings.tolerance);

    const bool is_last = at.iterations >= settings.max_iterations;
    const bool is_settled = at.iterations >= next_test && changes.others <= settings.tolerance;
    const bool is_still = is_settled && changes.covariances <= settings.tolerance;
    const bool is_absent = (is_last || is_settled) && changes.covariances > settings.tolerance &&
                           changes.covariances <= 0.5 && model.effects_seem_absent(at.point);
    if (is_last || is_absent || is_still) {
      if (judge.accepts(at)) return result;
      next_test = at.iterations + kLeastIterations;
    }
    // A step never raises a rank, so at a singular iterate there is nothing to wait for.
    if (is_last || is_absent || (is_still && is_singular_point(at.point))) {
      at.stop = is_last ? Stop::max_iterations : Stop::no_descent;
      if (at.iterations >= kLeastIterations)
        result.limit = singular_limit(context, model.engine, model.space, at, evaluations);
      if (result.limit.empty() && is_singular_point(at.point)) result.limit = at.point;
      if (is_absent || !result.limit.empty())
        result.stop = is_absent ? Stop::effects_absent : Stop::rank_deficient;
      return result;
    }
    ThreeStepIterate next = stepper.step(iterate);
    changes = stepper.changes(iterate, next);
    iterate = std::move(next);
  }
}

bool is_near_ols(const Vector& coef, const Vector& ols, double tolerance) {
  return ols.size() > 0 && (coef - ols).norm() <= std::max(tolerance, 1e-9) * ols.norm();
}

}  // namespace lmmcore
