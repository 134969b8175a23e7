#include "fit/model.h"

#include <cmath>
#include <numeric>

#include "engine/chart.h"
#include "fit/algorithms.h"
#include "fit/henderson3.h"
#include "fit/identification.h"
#include "fit/saturation.h"

namespace lmmcore {
namespace {

// A search that stalls where the residual is rounding error beside an effect had no residual to find.
bool is_at_precision_limit(const Point& point) {
  return std::any_of(point.begin(), point.end(),
                     [](const dense::Spectrum& theta) { return theta.values.maxCoeff() * kEpsilon > 0.05; });
}

// The bounds of the residuals' parameters only keep R invertible, but for a variance or correlation of zero.
bool is_at_residual_limit(const Space& space, const Point& point) {
  const Curve* curve = space.cones.empty() ? nullptr : space.cones.back().curve.get();
  for (int j = 0; curve && curve->terms.empty() && j < curve->size(); ++j) {
    const double theta = point.back().values[j];
    if ((theta <= curve->lower[j] && theta != 0) || (theta >= curve->upper[j] && theta != 1)) return true;
  }
  return false;
}

// With a known covariance and a row for each level, the best residual variance can be zero. That is a
// relative variance without limit, so the search goes on with the largest one capped. True if it ends there.
bool search_without_residual(const Context& context, const Design& design, Solver& engine, const Space& space,
                             const Settings& settings, Optimum& best) {
  constexpr double kCap = 1e10;
  const int count = count_of(space.cones);
  int largest = 0;
  for (int c = 0; c < count; ++c)
    largest = best.point[c].values[0] > best.point[largest].values[0] ? c : largest;
  if (space.has_curves() || design.spec().sigma || count == 0) return false;
  const Cone& cone = space.cones[largest];
  if (!design.factors()[cone.factor].known || cone.size() > 1 || cone.to_conditioned.size() > 1 ||
      best.point[largest].values[0] < 1e4)
    return false;

  auto capped = std::make_shared<Curve>();
  capped->terms = {
      {cone.term, cone.factor, cone.to_conditioned[0], {1, [](const Complex* theta, Complex* variance) {
                                                          *variance = *theta;
                                                        }}}};
  capped->start = capped->degrees = Vector::Ones(1);
  capped->lower = Vector::Zero(1);
  capped->upper = Vector::Constant(1, kCap);
  Space held = space;
  held.cones[largest].curve = capped;
  held.cones[largest].to_conditioned.clear();
  held.cones[largest].from_given.resize(0, 0);
  Point start = best.point;
  for (dense::Spectrum& theta : start) theta.values *= kCap / best.point[largest].values[0];
  start[largest] = {capped->upper, Matrix()};
  const Settings quiet{settings.tolerance, settings.max_iterations, {}};
  Optimum found = search_from(context, engine, held, quiet, std::move(start)).best;
  found.point[largest].vectors = Matrix::Ones(1, 1);
  found.iterations += best.iterations;
  const bool is_found =
      found.converged() && found.value <= best.value + 1e-6 && found.point[largest].values[0] == kCap;
  if (is_found) best = std::move(found);
  engine.evaluate(space.covariances(best.point));
  return is_found;
}

Solution solution_of(const Context& context, const Model& model, Problem& problem, double value, Point point,
                     std::vector<TermRoot> roots, bool with_modes) {
  Solver& engine = problem.engine();
  const Matrix factor = engine.fixed_factor();
  Matrix half = model.design().fixed().map;
  dense::solve_forward(context, factor.rows(), factor.data(), factor.rows(), half.rows(), half.data());
  const double sigma = std::sqrt(engine.residual_variance());
  half *= sigma;
  Solution solution{
      problem.coef(), Matrix(half.rows(), half.rows()), sigma, value, std::move(point), std::move(roots), {}};
  dense::times_transpose(context, half, half, solution.vcov.data());
  dense::mirror_lower(solution.vcov);
  if (solution.roots.empty() || !with_modes) return solution;
  const std::vector<Matrix> scores = engine.scores();
  for (int t = 0; t < count_of(solution.roots); ++t) {
    const Matrix& u = scores[model.parameters().factor_of(t)];
    const Matrix gain = solution.roots[t].given * solution.roots[t].conditioned.transpose();
    dense::times_transpose(context, u, gain, solution.modes.emplace_back(u.rows(), gain.rows()).data());
  }
  return solution;
}

// The fixed effects and the modes are those at the truncated estimates, and sigma is the method's own.
Fit fit_by_moments(const Context& context, const Model& model, Problem& problem, bool with_modes) {
  const Space& space = model.parameters().space();
  problem.evaluate(space.covariances(space.multiple_of_identity(0)));
  MomentEstimates estimates = henderson3(model, problem);
  problem.evaluate(space.covariances(estimates.point));
  Solution solution = solution_of(context, model, problem, kNotGiven, estimates.point,
                                  model.parameters().roots(estimates.point), with_modes);
  solution.vcov *= estimates.variance / problem.engine().residual_variance();
  solution.sigma = std::sqrt(estimates.variance);
  Fit fit{std::move(solution), "closed_form", true, kNotGiven, 0, estimates.evaluations + 2, {}, {}};
  if (with_modes) fit.details["raw"] = std::move(estimates.raw);
  return fit;
}

}  // namespace

Criterion Model::criterion(Method method) const {
  // The 3S estimate minimises the deviance with REML's degrees of freedom.
  const bool restricted = method == Method::reml;
  return {
      restricted,
      static_cast<double>(design_.num_observations() - (method == Method::ml ? 0 : design_.fixed().rank())),
      design_.spec().sigma,
      (restricted ? design_.fixed().log_det() : 0) - (design_.spec().num_original_rows
                                                          ? design_.spec().compressed_log_weights
                                                          : design_.weights().sum_of_logs())};
}

Fit Model::fit(const Context& context, const double* y, const Request& request) const {
  Problem problem(context, *this, y, criterion(request.method));
  return fit(context, problem, request);
}

Fit Model::fit(const Context& context, Problem& problem, const Request& request) const {
  Algorithm::check(*this, request);
  if (request.method == Method::henderson3)
    return fit_by_moments(context, *this, problem, request.with_modes);
  const Space& space = parameters_.space();
  Algorithm algorithm(context, *this, problem, request);
  Search search = algorithm.run(request.start.empty() ? std::nullopt
                                                      : std::optional(parameters_.point_at(request.start)));
  const auto hold = [&] {
    return is_saturated(design_) && hold_runaway(problem.engine(), space, search.best);
  };
  // A search cannot go on from a runaway's end, except the one for known covariances below.
  bool is_runaway = !has_known(design_) && hold();
  if (is_runaway) {
    search.best.value = problem.evaluate(space.covariances(search.best.point));
  } else if (search.best.value < kInfinity && search.best.stop != Stop::max_iterations &&
             problem.improve_pilot()) {
    Search again = algorithm.run(search.best.point);
    again.best.iterations += search.best.iterations;
    again.evaluations += search.evaluations;
    again.others = std::move(search.others);
    search = std::move(again);
  }
  Optimum& best = search.best;
  const bool has_no_residual =
      has_known(design_) && best.value < kInfinity && best.stop != Stop::max_iterations &&
      search_without_residual(context, design_, problem.engine(), space, request.settings, best);
  is_runaway = is_runaway || (!has_no_residual && hold());
  problem.check(best.value);
  if (!best.converged() && !design_.spec().sigma && is_at_precision_limit(best.point))
    problem.refuse_exact_fit();

  Fit fit{solution_of(context, *this, problem, best.value, best.point, parameters_.roots(best.point),
                      request.with_modes),
          name_of(best.stop),
          best.converged(),
          best.gap,
          best.iterations,
          search.evaluations,
          {best.value},
          {}};
  if (has_no_residual) fit.details["no_residual"] = {};
  if (is_runaway || is_at_residual_limit(space, best.point)) {
    fit.stop = is_runaway ? "saturated" : "residual_limit";
    fit.converged = false;
  }
  fit.optima.insert(fit.optima.end(), search.others.begin(), search.others.end());
  fit.unidentified = unidentified_terms(parameters_, count_of(design_.spec().terms), search.is_confounded);
  if (request.method == Method::three_s) fit.solution.criterion = kNotGiven;
  algorithm.describe(fit);
  return fit;
}

Solution Model::solve(const Context& context, const double* y, Method method,
                      const std::vector<Matrix>& covariances) const {
  Problem problem(context, *this, y, criterion(method));
  std::vector<TermRoot> roots = parameters_.roots(covariances);
  const Point point = parameters_.point_at(covariances);
  const double value = problem.evaluate(parameters_.covariances(roots, point));
  return solution_of(context, *this, problem, value, point, std::move(roots), true);
}

Derivatives Model::differentiate(const Context& context, const double* y, Method method,
                                 const std::vector<Matrix>& covariances, bool with_products) const {
  Problem problem(context, *this, y, criterion(method));
  problem.evaluate(
      parameters_.covariances(parameters_.roots(covariances), parameters_.point_at(covariances)));
  const Space& space = parameters_.given_space();
  const Point point = parameters_.point_in(space, covariances);
  std::vector<int> term_of;
  for (const Cone& cone : space.cones) {
    // The linear terms' shared parameters come after those of all other terms.
    const bool is_shared =
        cone.term < count_of(design_.spec().terms) && !design_.spec().terms[cone.term].basis.empty();
    term_of.insert(term_of.end(), cone.num_parameters(),
                   is_shared ? count_of(design_.spec().terms) : cone.term);
  }
  const Derivatives d =
      Chart(space, point, true).differentiate(problem.engine(), with_products ? Detail::exact : Detail::none);
  std::vector<int> order(term_of.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return term_of[a] < term_of[b]; });
  return {d.trace(order),
          d.quadratic(order),
          d.moved(order, order),
          with_products ? d.products(order, order) : Matrix(),
          d.profiled,
          {},
          {},
          d.curvature.size() > 0 ? d.curvature(order, order) : Matrix()};
}

}  // namespace lmmcore
