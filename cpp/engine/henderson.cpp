// The criterion and the solution.
#include "engine/henderson.h"

#include <cmath>

namespace lmmcore {
namespace {

constexpr double kNullVariance = 0x1p-100;

}  // namespace

Henderson::Henderson(const Context& context, const Products& products, const ResponseProducts& response,
                     const Criterion& criterion)
    : context_(context),
      layout_(products.layout),
      criterion_(criterion),
      leaf_(context, products, response),
      lambda_(layout_.factors.size(), Matrix::Ones(1, 1)),
      lambda_transposed_(lambda_),
      lambda_inverse_(lambda_),
      scaled_(layout_.pattern, BlockMatrix::Tail::packed),
      cholesky_(layout_.pattern) {}

double Henderson::evaluate(const Covariances& covariances) {
  context_.poll();
  covariances_ = covariances;
  residual_squares_ = kNaN;
  spherical_.resize(0, 0);
  for (int f = 1; f < count_of(covariances); ++f) {
    const auto [values, vectors] = dense::spectrum(covariances[f]);
    const Vector sd = values.cwiseMax(kNullVariance).cwiseSqrt();
    lambda_[f] = vectors * sd.asDiagonal();
    lambda_transposed_[f] = lambda_[f].transpose();
    lambda_inverse_[f] = sd.cwiseInverse().asDiagonal() * vectors.transpose();
  }

  Leaf::Elimination leaf = leaf_.eliminate(covariances[0], scaled_);
  if (layout_.num_random > 0) scaled_.transform(context_, lambda_);
  scale_columns(leaf.response, lambda_);
  if (!cholesky_.factorise(context_, scaled_, layout_.num_random)) return kInfinity;
  forward_ = reduced_response_ = std::move(leaf.response);
  cholesky_.forward(context_, forward_, layout_.order());
  total_squares_ = leaf.squares;
  residual_squares_ = leaf.squares - forward_.squaredNorm();

  double log_det = leaf.log_det, cancelled = 0;
  for (int j = 0; j < limit(); ++j) {
    const double pivot = cholesky_.pivot(j);
    log_det += 2 * std::log(pivot);
    cancelled += scaled_.column(j).values[0] / (pivot * pivot);
  }
  const double value = criterion_.value(log_det, residual_squares_);
  noise_ = criterion_.noise(value, log_det, cancelled, residual_squares_, total_squares_);
  return value;
}

void Henderson::scale_columns(Matrix& rows, const std::vector<Matrix>& blocks) const {
  Matrix old;
  for (const auto& node : layout_.pattern.nodes) {
    if (node.kind == kFixedKind) break;
    auto own = rows.middleCols(node.first, node.size);
    if (node.size == 1) {
      own *= blocks[node.kind](0, 0);
    } else if (rows.rows() > 0) {
      old = own;
      context_.kernels->multiply({old.rows(), node.size, node.size, 1.0, old.data(), old.rows(),
                                  blocks[node.kind].data(), 1, node.size, own.data(), old.rows(), false});
    }
  }
}

const Matrix& Henderson::spherical() {
  if (spherical_.rows() == 0) {
    spherical_ = forward_;
    cholesky_.backward(context_, spherical_, layout_.order());
  }
  return spherical_;
}

Vector Henderson::coefficients() {
  Matrix row = spherical();
  scale_columns(row, lambda_transposed_);
  return row.transpose();
}

void Henderson::invert(int limit) {
  context_.poll();
  if (inverse_.empty()) inverse_ = BlockMatrix(layout_.pattern, BlockMatrix::Tail::square);
  cholesky_.invert(context_, inverse_, limit);
  context_.poll();
}

void Henderson::form_omega() {
  if (layout_.num_random > 0) inverse_.transform(context_, lambda_transposed_);
}

std::vector<Matrix> Henderson::scores() {
  std::vector<Matrix> result{leaf_.scores(coefficients(), true)};
  Matrix row = spherical();
  scale_columns(row, lambda_inverse_);
  for (int f = 1; f < count_of(layout_.factors); ++f) {
    const Layout::Block& factor = layout_.factors[f];
    Matrix& own = result.emplace_back(factor.num_levels, factor.size);
    for (int level = 0; level < factor.num_levels; ++level) {
      own.row(level) = row.middleCols(factor.first_column[level], factor.size);
    }
  }
  return result;
}

std::vector<Matrix> Henderson::conditional_covariances() {
  invert(layout_.num_random);
  form_omega();
  const auto [values, vectors] = dense::spectrum(covariances_[0]);
  const Matrix root = vectors * values.cwiseMax(0).cwiseSqrt().asDiagonal();
  std::vector<Matrix> result{leaf_.conditional_covariances(root, inverse_)};
  for (int f = 1; f < count_of(layout_.factors); ++f) {
    const Layout::Block& factor = layout_.factors[f];
    Matrix& own = result.emplace_back(factor.size * factor.size, factor.num_levels);
    for (int level = 0; level < factor.num_levels; ++level) {
      const auto& node = layout_.pattern.nodes[layout_.pattern.node_of[factor.first_column[level]]];
      own.col(level) = inverse_.diagonal_block(node).reshaped();
    }
  }
  return result;
}

Matrix Henderson::conditional_products(const std::vector<int>& columns) {
  const Index count = count_of(columns);
  Matrix picked = Matrix::Zero(count, layout_.order());
  for (Index i = 0; i < count; ++i) picked(i, columns[i]) = 1;
  std::vector<Matrix> unscale;
  for (const Matrix& block : lambda_inverse_) unscale.push_back(block.transpose());
  scale_columns(picked, unscale);

  Matrix rows(count + 1, layout_.order()), products(count + 1, count + 1);
  rows << scaled_.multiply(context_, picked), reduced_response_;
  products.leftCols(count) = rows * picked.transpose();
  products(count, count) = total_squares_;
  dense::mirror_lower(products);
  cholesky_.forward(context_, rows, layout_.num_random);
  return products - rows * rows.transpose();
}

}  // namespace lmmcore
