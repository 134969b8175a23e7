#include "fit/effects.h"

#include <Eigen/SVD>
#include <cmath>

#include "fit/problem.h"

namespace lmmcore {

// The entries of a row count as if their levels were unrelated.
double largest_ratio(const Context& context, const Design& design, const std::vector<TermRoot>& roots) {
  double largest = 0;
  Matrix z, loaded;
  for (const Span& span : all_spans(design.num_rows())) {
    Vector ratios = Vector::Zero(span.count);
    for (int t = 0; t < count_of(roots); ++t) {
      const TermSpec& term = design.spec().terms[t];
      const Index first = term.num_entries(span.first);
      const Span entries{first, term.num_entries(span.first + span.count) - first};
      z.resize(entries.count, count_of(term.columns));
      for (Index j = 0; j < z.cols(); ++j) entries.load(term.columns[j], z.col(j).data());
      loaded.resize(entries.count, roots[t].given.cols());
      dense::times_transpose(context, z, roots[t].given.transpose(), loaded.data());
      for (Index j = 0; j < loaded.cols() && term.is_plain(); ++j) ratios += loaded.col(j).cwiseAbs2();
      for (Index i = 0; i < span.count && !term.is_plain(); ++i) {
        for (const Index entry : entries_of(term.starts, span.first + i)) {
          ratios[i] += loaded.row(entry - first).squaredNorm() *
                       (term.known ? term.known->variances()[term.codes[entry]] : 1);
        }
      }
    }
    largest = std::max(largest, ratios.maxCoeff());
  }
  return largest;
}

std::vector<Matrix> conditional_modes(const Context& context, const Model& model, Solver& engine,
                                      const std::vector<TermRoot>& roots) {
  std::vector<Matrix> modes;
  if (roots.empty()) return modes;
  const std::vector<Matrix> scores = engine.scores();
  for (int t = 0; t < count_of(roots); ++t) {
    const Matrix& u = scores[model.parameters().factor_of(t)];
    const Matrix gain = roots[t].given * roots[t].conditioned.transpose();
    dense::times_transpose(context, u, gain, modes.emplace_back(u.rows(), gain.rows()).data());
  }
  return modes;
}

// The terms' effects are G v and the factor's conditioned ones H v, for v ~ N(0, I). The data say
// nothing about the part of v in the null space of H.
Matrix conditional_covariances(const Context& context, const Model& model, const std::vector<TermRoot>& roots,
                               const Point& point, const std::vector<int>& terms) {
  const int f = model.parameters().factor_of(terms.at(0));
  const Factor& factor = model.design().factors()[f];
  Index size = 0, rank = 0;
  for (const int t : terms) {
    if (model.parameters().factor_of(t) != f) throw Error("The terms are not on the same grouping.");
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

  Problem problem(context, model, nullptr, model.criterion(Method::ml));
  problem.evaluate(model.parameters().covariances(roots, point));
  const Matrix conditioned = std::move(problem.engine().conditional_covariances()[f]);
  Matrix result(size * size, factor.num_levels), half;
  for (int level = 0; level < result.cols(); ++level) {
    half.noalias() = regress * ConstMatrixView(&conditioned(0, level), factor.size(), factor.size());
    MatrixView(&result(0, level), size, size) =
        (factor.known ? factor.known->variances()[level] : 1.0) * prior +
        half.lazyProduct(regress.transpose());
  }
  return result;
}

}  // namespace lmmcore
