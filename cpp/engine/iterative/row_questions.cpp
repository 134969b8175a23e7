// What the iterative engine answers about rows: the variances of predictions, and the projection. Each row,
// and each column, takes a solve.
#include "design/row_passes.h"
#include "engine/henderson_preparation.h"
#include "engine/iterative/preparation.h"

namespace lmmcore {
namespace {

using iterative::IterativeSolver;
using iterative::Panel;

// Differences of these results must keep their digits.
constexpr double kRowTolerance = 1e-10;
// Some minutes, for a call that is repeated for each covariance parameter.
constexpr double kMostRowWork = 1e12;

// The effects of a factor's terms are G v and its conditioned ones H v, for v ~ N(0, I). A row's loadings on
// v are H'a, for its entries a in the conditioned columns, plus a part that the data say nothing about.
class FactorLoadings {
 public:
  FactorLoadings(const Factor& factor, const std::vector<TermRoot>& roots) : factor_(factor), roots_(roots) {
    constexpr double kUnseen = 1e-14;  // relative to the largest eigenvalue of H'H
    Index rank = 0;
    for (const int t : factor.terms) rank += roots[t].given.cols();
    conditioned_.resize(factor.size(), rank);
    rank = 0;
    for (const int t : factor.terms) {
      conditioned_.middleCols(rank, roots[t].given.cols()) = roots[t].conditioned;
      rank += roots[t].given.cols();
    }
    regress_ = conditioned_;
    if (rank == 0) return;
    const auto [values, vectors] = dense::spectrum(conditioned_.transpose().lazyProduct(conditioned_));
    const Vector inverse = (values.array() > kUnseen * values[0]).select(values.cwiseInverse(), 0);
    const Matrix half = conditioned_.lazyProduct(vectors) * inverse.asDiagonal();
    regress_ = half.lazyProduct(vectors.transpose());
  }

  // Writes a into the lane of the row's level, and returns the variance of the rest.
  double load(const PredictedRows& rows, Index row, Index first, Index lane, Panel& panel) const {
    Vector loadings = Vector::Zero(conditioned_.cols());
    double unseen = 0;
    Index at = 0;
    for (const int t : factor_.terms) {
      const int32_t* codes = rows.terms[t].codes;
      const std::vector<const double*>& columns = rows.terms[t].columns;
      const Matrix& given = roots_[t].given;
      Vector own = Vector::Zero(given.cols());
      for (Index u = 0; u < given.rows(); ++u)
        own += (columns[u] ? columns[u][row] : 1) * given.row(u).transpose();
      if (codes[row] >= 0) loadings.segment(at, own.size()) = own;
      if (codes[row] < 0 && rows.with_new_effects) unseen += own.squaredNorm();
      at += own.size();
    }
    const Index level = fitted_level(factor_, rows, row);
    if (level < 0) return unseen;
    const Vector entries = regress_.lazyProduct(loadings);
    panel.columns(first + level * entries.size(), entries.size()).row(lane) = entries.transpose();
    return unseen + (loadings - conditioned_.transpose().lazyProduct(entries)).squaredNorm();
  }

 private:
  const Factor& factor_;
  const std::vector<TermRoot>& roots_;
  Matrix conditioned_, regress_;
};

void evaluate_closely(IterativeSolver& engine, const Covariances& covariances) {
  engine.set_tolerance(kRowTolerance);
  if (engine.evaluate(covariances) == kInfinity) throw OverflowError();
}

}  // namespace

Vector IterativePreparation::row_variances(const Context& context, const Point& point,
                                           const PredictedRows& rows) const {
  const bool has_effects = !rows.terms.empty();
  if (std::ranges::any_of(rows.terms, &PredictedRows::Effects::starts))
    throw Error("The iterative solver does not predict rows with several levels of one grouping.");
  const Index width = has_effects ? iterative::kProbesAtOnce : kSpanRows;
  const auto most = static_cast<Index>(std::max(kMostRowWork / work(0).iteration, 1.0)) * width;
  if (has_effects && rows.count > most) {
    throw Error("The iterative solver takes a solve for the error of each row's prediction, and " +
                std::to_string(rows.count) + " rows would take too long. Ask for at most " +
                std::to_string(most) + " at a time, or use solver='direct'.");
  }
  IterativeSolver engine(context, arrangement_, *crossings_, crossings_->border, kAnyCriterion, false);
  evaluate_closely(engine, parameters_.space().covariances(point));
  const std::vector<TermRoot> roots = parameters_.roots(point);
  std::vector<FactorLoadings> factors;
  for (const Factor& factor : design_.factors()) factors.emplace_back(factor, roots);

  const Index p = arrangement_.num_fixed(), num_small = arrangement_.num_border_effects;
  const ColumnMap fixed(rows.fixed, design_.fixed().map);
  const RootWeights ones(context, rows.count, nullptr);
  Buffer<double> scratch(width * fixed.scratch_columns());
  Vector variances = Vector::Zero(rows.count);
  for (Index first = 0; first < rows.count; first += width) {
    context.poll();
    const Index count = std::min(width, rows.count - first);
    Matrix border = Matrix::Zero(width, num_small + p);
    fixed.apply(context, {first, count}, ones, border.data() + num_small * width, width, scratch.data());
    if (!has_effects) {
      variances.segment(first, count) = engine.border_variances(border).head(count);
      continue;
    }
    Panel panel = Panel::zeros(count, arrangement_.num_columns());
    panel.columns(arrangement_.first_border, border.cols()) = border.topRows(panel.width());
    for (Index lane = 0; lane < count; ++lane) {
      for (int f = 0; f < count_of(factors); ++f)
        variances[first + lane] +=
            factors[f].load(rows, first + lane, arrangement_.places[f].first, lane, panel);
    }
    variances.segment(first, count) += engine.posterior_variances(panel).head(count);
  }
  require_solved(engine);
  return variances.cwiseMax(0);
}

// sigma^2 P m is the weights times the residuals of Henderson's equations for the response m.
void IterativePreparation::project(const Context& context, const Point& point, MatrixView columns) const {
  const Covariances covariances = parameters_.space().covariances(point);
  Vector residuals(design_.num_rows());
  for (Index j = 0; j < columns.cols(); ++j) {
    double* column = columns.col(j).data();
    const Vector pilot = pilot_fit(context, design_, column);
    subtract_pilot(context, design_, nullptr, column, pilot, residuals.data());
    const Panel products =
        with_response(context, design_, arrangement_, crossings_->border, residuals.data());
    IterativeSolver engine(context, arrangement_, *crossings_, products, kAnyCriterion, false);
    evaluate_closely(engine, covariances);
    require_solved(engine);
    subtract_pilot(context, design_, nullptr, column, pilot + design_.fixed().map * engine.fixed_effects(),
                   residuals.data());
    const std::vector<Matrix> scores = engine.scores();
    for (int f = 0; f < count_of(scores) && design_.factors()[f].codes; ++f)
      subtract_effects(context, design_, design_.factors()[f], scores[f].lazyProduct(covariances[f]),
                       residuals.data());
    for (Index row = 0; row < columns.rows(); ++row) column[row] = design_.weights()[row] * residuals[row];
  }
}

}  // namespace lmmcore
