#include "fit/model.h"

#include <Eigen/SVD>
#include <cmath>
#include <numeric>

#include "design/row_passes.h"
#include "engine/henderson.h"
#include "fit/starts.h"

namespace lmmcore {
namespace {

// r2 is found by subtraction. Below the first share of the total, the pilot fit is improved; below
// the second, nothing is left of it.
constexpr double kPoorPilot = 1e-4, kNothingLeft = 1e-13;

[[noreturn]] void refuse_exact_fit(const double* y, Index num_rows) {
  if (std::all_of(y, y + num_rows, [&](double value) { return value == y[0]; })) {
    throw ResponseError(
        "is constant, so there is no variation to explain. Check that it is the right column.");
  }
  throw ResponseError(
      "has no residual variation: the model's effects fit it exactly, to rounding error. Look for a "
      "predictor that repeats the response, or a response that is the same within each group.");
}

// With an effect for every row the best sigma may be zero, where relative covariances have no limit.
// Rounding then stops the search on its way there.
bool is_saturated(const Design& design) {
  Index count = design.fixed().rank();
  for (const Factor& factor : design.factors()) count += Index{factor.num_levels} * factor.size();
  return count >= design.num_rows() && !design.spec().sigma;
}

// A response with its engine.
class Problem {
 public:
  Problem(const Context& context, const Design& design, const double* y, const Criterion& criterion)
      : context_(context), design_(design), y_(y), criterion_(criterion) {
    reduce(pilot_fit(context, design, y));
  }

  Henderson& engine() { return *engine_; }
  Vector coef() { return response_.pilot + design_.fixed().map * engine_->fixed_effects(); }

  // Takes the present estimate for the pilot fit if that would save digits. The engine is then new.
  bool improve_pilot() {
    if (!(engine_->residual_squares() < kPoorPilot * engine_->total_squares())) return false;
    reduce(coef());
    return true;
  }

  void check(double value) const {
    const double least = std::max(64 * response_.rounding, kNothingLeft * engine_->total_squares());
    if (!criterion_.sigma && engine_->residual_squares() <= least) refuse_exact_fit(y_, design_.num_rows());
    if (value == kInfinity) throw Error("The covariances are too large for double precision.");
  }

  double evaluate(const Covariances& covariances) {
    double value = engine_->evaluate(covariances);
    if (value < kInfinity && improve_pilot()) value = engine_->evaluate(covariances);
    check(value);
    return value;
  }

 private:
  void reduce(Vector pilot) {
    engine_.reset();
    response_ = reduce_response(context_, design_, y_, std::move(pilot));
    const bool underflows = response_.rounding < 1e-300 && !ConstVectorView(y_, design_.num_rows()).isZero(0);
    if (!std::isfinite(response_.rounding) || underflows) {
      throw ResponseError("has squares beyond the range of double precision. Rescale it.");
    }
    engine_.emplace(context_, design_.products(), response_, criterion_);
  }

  const Context& context_;
  const Design& design_;
  const double* y_;
  Criterion criterion_;
  ResponseProducts response_;
  std::optional<Henderson> engine_;
};

Solution solution_of(const Context& context, const Model& model, Problem& problem, double value,
                     std::vector<TermRoot> roots) {
  Henderson& engine = problem.engine();
  const Matrix factor = engine.fixed_factor();
  Matrix half = model.design().fixed().map;
  dense::solve_forward(context, factor.rows(), factor.data(), factor.rows(), half.rows(), half.data());
  const double sigma = std::sqrt(engine.residual_variance());
  half *= sigma;
  Solution solution{problem.coef(), Matrix(half.rows(), half.rows()), sigma, value, std::move(roots), {}};
  dense::times_transpose(context, half, half, solution.vcov.data());
  dense::mirror_lower(solution.vcov);
  if (solution.roots.empty()) return solution;
  const std::vector<Matrix> scores = engine.scores();
  for (int t = 0; t < count_of(solution.roots); ++t) {
    const Matrix& u = scores[model.parameters().factor_of(t)];
    const Matrix gain = solution.roots[t].given * solution.roots[t].conditioned.transpose();
    dense::times_transpose(context, u, gain, solution.modes.emplace_back(u.rows(), gain.rows()).data());
  }
  return solution;
}

}  // namespace

Criterion Model::criterion(Method method) const {
  const bool restricted = method == Method::reml;
  return {restricted, static_cast<double>(design_.num_rows() - (restricted ? design_.fixed().rank() : 0)),
          design_.spec().sigma,
          (restricted ? design_.fixed().log_det() : 0) - design_.weights().sum_of_logs()};
}

Fit Model::fit(const Context& context, const double* y, Method method, const Settings& settings,
               const std::vector<Matrix>& start) const {
  const Space& space = parameters_.space();
  Problem problem(context, design_, y, criterion(method));
  Search search =
      start.empty()
          ? search_from_all_starts(context, design_, problem.engine(), criterion(method), space, settings)
          : search_from(context, problem.engine(), space, settings, parameters_.point_at(start));
  if (search.best.value < kInfinity && search.best.stop != Stop::max_iterations && problem.improve_pilot()) {
    Search again = search_from(context, problem.engine(), space, settings, search.best.point);
    again.best.iterations += search.best.iterations;
    again.evaluations += search.evaluations;
    again.others = std::move(search.others);
    search = std::move(again);
  }
  Optimum& best = search.best;
  problem.check(best.value);
  if (best.stop == Stop::rounding_floor && best.gap > 1e-7 && is_saturated(design_))
    best.stop = Stop::no_descent;

  Fit fit{solution_of(context, *this, problem, best.value, parameters_.roots(best.point)),
          best.stop,
          best.converged(),
          best.gap,
          best.iterations,
          search.evaluations,
          {best.value},
          {}};
  fit.optima.insert(fit.optima.end(), search.others.begin(), search.others.end());
  for (int t = 0; t < count_of(design_.spec().terms); ++t) {
    bool is_unidentified = parameters_.is_redundant(t);
    for (int c = 0; c < count_of(search.is_confounded); ++c)
      is_unidentified |= space.cones[c].term == t && search.is_confounded[c];
    if (is_unidentified) fit.unidentified.push_back(t);
  }
  return fit;
}

Solution Model::solve(const Context& context, const double* y, Method method,
                      const std::vector<Matrix>& covariances) const {
  Problem problem(context, design_, y, criterion(method));
  std::vector<TermRoot> roots = parameters_.roots(covariances);
  const double value = problem.evaluate(parameters_.covariances(roots));
  return solution_of(context, *this, problem, value, std::move(roots));
}

Derivatives Model::differentiate(const Context& context, const double* y, Method method,
                                 const std::vector<Matrix>& covariances, bool with_products) const {
  Problem problem(context, design_, y, criterion(method));
  problem.evaluate(parameters_.covariances(parameters_.roots(covariances)));
  const Space& space = parameters_.given_space();
  std::vector<Matrix> scalings;
  std::vector<int> term_of;
  for (const Cone& cone : space.cones) {
    scalings.push_back(Matrix::Identity(cone.size(), cone.size()));
    term_of.insert(term_of.end(), cone.num_parameters(), cone.term);
  }
  const Derivatives d = problem.engine().differentiate(space.directions(scalings, 1), with_products);
  std::vector<int> order(term_of.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return term_of[a] < term_of[b]; });
  return {d.trace(order), d.quadratic(order), d.moved(order, order),
          with_products ? d.products(order, order) : Matrix(), d.profiled};
}

// The terms' effects are G v and the factor's conditioned ones H v, for v ~ N(0, I). The data say
// nothing about the part of v in the null space of H.
Matrix Model::conditional_covariances(const Context& context, const std::vector<TermRoot>& roots,
                                      const std::vector<int>& terms) const {
  const int f = parameters_.factor_of(terms.at(0));
  const Factor& factor = design_.factors()[f];
  Index size = 0, rank = 0;
  for (const int t : terms) {
    if (parameters_.factor_of(t) != f) throw Error("The terms are not on the same grouping.");
    size += roots[t].given.rows();
  }
  for (const int t : factor.terms) rank += roots[t].given.cols();
  if (rank == 0) return Matrix::Zero(size * size, factor.num_levels);
  Matrix g = Matrix::Zero(size, rank), h(factor.size(), rank);
  Index column = 0;
  for (const int t : factor.terms) {
    h.middleCols(column, roots[t].given.cols()) = roots[t].conditioned;
    for (Index i = 0, row = 0; i < count_of(terms); row += roots[terms[i++]].given.rows()) {
      if (terms[i] == t) g.block(row, column, roots[t].given.rows(), roots[t].given.cols()) = roots[t].given;
    }
    column += roots[t].given.cols();
  }
  Eigen::JacobiSVD<Matrix> svd(h, Eigen::ComputeFullU | Eigen::ComputeFullV);
  const Index seen = svd.setThreshold(1e-7).rank();
  const Matrix unseen = g * svd.matrixV().rightCols(rank - seen), prior = unseen * unseen.transpose();
  const Matrix regress = g * svd.matrixV().leftCols(seen) *
                         svd.singularValues().head(seen).cwiseInverse().asDiagonal() *
                         svd.matrixU().leftCols(seen).transpose();

  const Layout& layout = design_.products().layout;
  const ResponseProducts zero{
      Buffer<double>(layout.leaf_size() * layout.stride(), 0.0), Vector::Zero(layout.order()), 1, {}, 0};
  Henderson engine(context, design_.products(), zero, criterion(Method::ml));
  if (engine.evaluate(parameters_.covariances(roots)) == kInfinity)
    throw Error("The covariances are too large for double precision.");
  const Matrix conditioned = std::move(engine.conditional_covariances()[f]);
  Matrix result(size * size, factor.num_levels), half;
  for (Index level = 0; level < result.cols(); ++level) {
    half.noalias() = regress * ConstMatrixView(&conditioned(0, level), factor.size(), factor.size());
    MatrixView(&result(0, level), size, size) = prior + half.lazyProduct(regress.transpose());
  }
  return result;
}

}  // namespace lmmcore
