// With c the covariance of a row's z'b with y, the variance is Var(z'b) - c'Wc + |L^-1 (x - X'Wc)|^2, where
// W = V^-1 and L L' = X'WX.
#include "engine/marginal.h"
#include "fit/problem.h"
#include "inference/row_variances.h"

namespace lmmcore {

Vector marginal_row_variances(const Context& given, const Model& model, const Point& point,
                              const PredictedRows& rows) {
  const Design& design = model.design();
  // A row may have levels in several blocks, so one thread adds them all.
  Context context = given;
  context.threads = 1;
  Problem problem(context, model, nullptr, model.criterion(Method::ml));
  problem.evaluate(model.parameters().space().covariances(point));

  const Index p = design.fixed().rank();
  Matrix x(rows.count, p);
  const ColumnMap conditioned(rows.fixed, design.fixed().map);
  Buffer<double> buffer(kSpanRows * (p + conditioned.scratch_columns()));
  for (const Span& span : all_spans(rows.count)) {
    conditioned.apply(context, span, RootWeights(context, 0, nullptr), buffer.data(), kSpanRows,
                      &buffer[p * kSpanRows]);
    x.middleRows(span.first, span.count) = MatrixView(buffer.data(), kSpanRows, p).topRows(span.count);
  }

  Vector variances = Vector::Zero(rows.count);
  std::vector<Marginal::Target> targets;
  const std::vector<TermRoot> roots = model.parameters().roots(point);
  for (int t = 0; t < count_of(rows.terms); ++t) {
    const TermSpec& term = design.spec().terms[t];
    const auto& [codes, columns] = rows.terms[t];
    Matrix z(rows.count, count_of(columns)), spherical(rows.count, roots[t].given.cols());
    for (Index u = 0; u < z.cols(); ++u) Span{0, rows.count}.load(columns[u], z.col(u).data());
    dense::times_transpose(context, z, roots[t].given.transpose(), spherical.data());
    Marginal::Target& target = targets.emplace_back(Marginal::Target{
        model.parameters().factor_of(t), codes, Matrix(rows.count, roots[t].conditioned.rows())});
    dense::times_transpose(context, spherical, roots[t].conditioned, target.loadings.data());
    for (Index i = 0; i < rows.count; ++i) {
      if (codes[i] >= term.num_levels) throw Error("A level code is out of range.");
      if (codes[i] < 0 && rows.with_new_effects && term.known) {
        throw Error("A new level of '" + term.name +
                    "' has no known covariance, so its effect has no variance. Use random=False, or the "
                    "fitted levels.");
      }
      const double own = codes[i] < 0 ? rows.with_new_effects
                         : term.known ? (*term.known)(codes[i], codes[i])
                                      : 1;
      for (Index v = 0; v < spherical.cols(); ++v) variances[i] += own * spherical(i, v) * spherical(i, v);
    }
  }
  static_cast<Marginal&>(problem.engine()).condition(targets, x, variances);
  const Matrix factor = problem.engine().fixed_factor();
  if (x.size() > 0) dense::solve_forward(context, p, factor.data(), p, rows.count, x.data());
  for (Index j = 0; j < p; ++j) variances += x.col(j).cwiseAbs2();
  return variances.cwiseMax(0);
}

}  // namespace lmmcore
