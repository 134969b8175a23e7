#include "fit/model.h"

#include <cmath>
#include <numeric>

#include "engine/chart.h"
#include "fit/algorithms.h"
#include "fit/effects.h"
#include "fit/henderson3.h"
#include "fit/sampled.h"
#include "fit/saturation.h"
#include "fit/unidentified.h"

namespace lmmcore {
namespace {

// The bounds of the residuals' parameters only keep R invertible, but for a variance or correlation of zero.
// A long search that ends close to one has been creeping there, as along a common root of "arma".
bool is_at_residual_limit(const Space& space, const Optimum& optimum) {
  constexpr int kLongSearch = 100;
  constexpr double kClose = 0.01;
  const Curve* curve = space.cones.empty() ? nullptr : space.cones.back().curve.get();
  const bool has_crept = optimum.stop == Stop::max_iterations && optimum.iterations >= kLongSearch;
  for (int j = 0; curve && curve->terms.empty() && j < curve->size(); ++j) {
    const double theta = optimum.point.back().values[j];
    if ((theta <= curve->lower[j] && theta != 0) || (theta >= curve->upper[j] && theta != 1)) return true;
    if (has_crept && j >= curve->num_relative && curve->is_correlation(j) && std::abs(theta) > 1 - kClose)
      return true;
  }
  return false;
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
  solution.criterion_error = engine.criterion_error();
  // An outline's levels may be too many for one machine, so its modes wait until they are asked for.
  if (with_modes && model.design().spec().part != Part::outline)
    solution.modes = conditional_modes(context, model, engine, solution.roots);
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
  Fit fit{std::move(solution), Stop::closed_form, true, kNotGiven, 0, estimates.evaluations + 2, {}, {}};
  if (with_modes) fit.findings.raw_variances = std::move(estimates.raw);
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
  AlgorithmRun::check(*this, request);
  if (request.method == Method::henderson3)
    return fit_by_moments(context, *this, problem, request.with_modes);
  const Space& space = parameters_.space();
  AlgorithmRun algorithm(context, *this, problem, request);
  problem.set_sampling({request.seed});
  Search search = algorithm.run(request.start.empty() ? std::nullopt
                                                      : std::optional(parameters_.point_at(request.start)));
  Optimum& best = search.best;
  const auto settle = [&] {
    if (request.method != Method::three_s) {
      const bool with_all_starts = request.start.empty() && request.algorithm == Algorithm::automatic;
      search_floor(context, problem.engine(), problem.criterion(), space, request.settings, with_all_starts,
                   search);
    }
    if (space.residual_has_size) problem.check(best.value);
    return hold_runaway(problem.engine(), space, best, problem.rounding_variance());
  };
  bool is_runaway = settle();
  // A search cannot go on from a runaway's end.
  if (!is_runaway && best.value < kInfinity && best.stop != Stop::max_iterations && problem.improve_pilot()) {
    Search again = algorithm.run(best.point);
    if (again.best.value == kInfinity && fits_exactly(problem.engine(), space, best))
      problem.refuse_exact_fit();
    again.best.iterations += best.iterations;
    again.evaluations += search.evaluations;
    again.others = std::move(search.others);
    search = std::move(again);
    is_runaway = settle();
  }
  const double estimate_error =
      add_probes(*this, problem, search, [&](const Point& start) { return algorithm.run(start); });
  if (best.value < kInfinity && (is_runaway || space.residual_has_size || space.has_spare_scale)) {
    best.point = parameters_.in_scale_of_sigma(std::move(best.point));
    best.value = problem.evaluate(space.covariances(best.point));
  }
  problem.check(best.value);
  if (!best.converged() && !is_runaway && best.stop != Stop::max_iterations &&
      fits_exactly(problem.engine(), space, best))
    problem.refuse_exact_fit();

  Fit fit{solution_of(context, *this, problem, best.value, best.point, parameters_.roots(best.point),
                      request.with_modes),
          best.stop,
          best.converged(),
          best.gap,
          best.iterations,
          search.evaluations,
          {best.value},
          {}};
  fit.residual_is_zero = space.is_at_floor(best.point);
  fit.residual_is_singular = space.is_residual_singular(best.point);
  if (is_runaway || is_at_residual_limit(space, best)) {
    fit.stop = is_runaway && space.is_saturated ? Stop::saturated : Stop::residual_limit;
    fit.converged = false;
  }
  if (problem.engine().is_sampled()) describe_sampling(problem, estimate_error, fit);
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
  require_solved(problem.engine());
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
  require_solved(problem.engine());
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
