// How the covariance of the fixed effects changes. Henderson's equations with the right side (0, L') and
// no response leave the residual -V^-1 X Phi L', so their scores U = Z'V^-1 X Phi L' cost one solve.
#include "engine/henderson.h"

namespace lmmcore {

// B'Z'PZ B. By factor, B has a row for each level and k columns for each contrast.
Matrix Henderson::projected_products(const std::vector<Matrix>& effects) {
  const Index count = effects[0].cols() / layout_.leaf_size();
  Leaf::Sums leaf = leaf_.effect_products(effects[0]);
  scale_columns(leaf.reduced, lambda_);
  Matrix solved = leaf.reduced;
  cholesky_.solve(context_, solved, layout_.order());
  Matrix products = leaf.moved - solved * leaf.reduced.transpose();
  if (layout_.num_random == 0) return products;
  Matrix others = Matrix::Zero(count, layout_.order());
  for (int f = 1; f < count_of(effects); ++f) {
    const Layout::Block& factor = layout_.factors[f];
    for (int level = 0; level < factor.num_levels; ++level) {
      for (Index j = 0; j < effects[f].cols(); ++j)
        others(j / factor.size, factor.first_column[level] + j % factor.size) = effects[f](level, j);
    }
  }
  Matrix moved = scaled_.multiply(context_, others);
  cholesky_.solve(context_, moved, layout_.order());
  moved += 2 * solved;
  products += moved * priors_.times(std::move(others)).transpose();
  return (products + products.transpose()) / 2;
}

ContrastDerivatives Henderson::differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                                       const Matrix& combinations) {
  const Index count = contrasts.rows();
  Matrix rows = Matrix::Zero(count, layout_.order());
  rows.rightCols(layout_.num_fixed()) = contrasts;
  cholesky_.forward(context_, rows, layout_.order());
  ContrastDerivatives result{Matrix(count, count), {}, Matrix::Zero(count, count)};
  dense::times_transpose(context_, rows, rows, result.covariance.data());
  cholesky_.backward(context_, rows, layout_.order());

  std::vector<Matrix> scores(1);
  for (int f = 1; f < count_of(layout_.factors); ++f) {
    const Layout::Block& factor = layout_.factors[f];
    Matrix& own = scores.emplace_back(factor.num_levels, factor.size * count);
    for (int level = 0; level < factor.num_levels; ++level) {
      for (Index j = 0; j < own.cols(); ++j)
        own(level, j) = rows(j / factor.size, factor.first_column[level] + j % factor.size);
    }
  }
  scale_columns(rows, lambda_transposed_);
  scores[0] = leaf_.scores(rows.transpose(), false);

  const Directions scaled = scaled_directions(directions);
  for (int f = 0; f < count_of(scaled); ++f) {
    const Index k = layout_.factors[f].size;
    Matrix squares(k * count, k * count);
    if (const LevelPrior* prior = layout_.factors[f].prior.get()) {
      dense::transpose_times(context_, scores[f], prior->precision->times(scores[f]), squares.data());
    } else {
      dense::transpose_times(context_, scores[f], scores[f], squares.data());
    }
    for (Index a = 0; a < scaled[f].cols(); ++a) {
      const ConstMatrixView direction(&scaled[f](0, a), k, k);
      Matrix& first = result.first.emplace_back(count, count);
      for (Index j = 0; j < count; ++j) {
        for (Index i = j; i < count; ++i)
          first(j, i) = first(i, j) = squares.block(i * k, j * k, k, k).cwiseProduct(direction).sum();
      }
    }
  }

  std::vector<Matrix> effects(scores.size());
  for (Index w = 0; w < combinations.cols(); ++w) {
    context_.poll();
    for (Index f = 0, first = 0; f < count_of(scaled); first += scaled[f++].cols()) {
      const Index k = layout_.factors[f].size, levels = scores[f].rows();
      const Vector direction = scaled[f] * combinations.col(w).segment(first, scaled[f].cols());
      effects[f].resize(levels, k * count);
      for (Index j = 0; j < count; ++j) {
        dense::times_transpose(context_, scores[f].middleCols(j * k, k),
                               ConstMatrixView(direction.data(), k, k), effects[f].data() + j * k * levels);
      }
    }
    result.second += projected_products(effects);
  }
  return result;
}

}  // namespace lmmcore
