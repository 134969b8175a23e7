// The criterion and the solution.
#include "engine/henderson.h"

#include <cmath>

namespace lmmcore {
namespace {

constexpr double kNullVariance = 0x1p-100;

// Dense equations, from the products of their columns and the response.
struct DenseEquations {
  DenseEquations(Layout layout, const Matrix& sums)
      : own_layout(std::move(layout)), own_products(own_layout) {
    const int order = own_layout.order();
    for (int j = 0; j < order; ++j) std::copy_n(&sums(j, j), order - j, own_products.within.column(j).values);
    own_response.within = sums.col(order).head(order);
    own_response.sum_of_squares = sums(order, order);
  }

  Layout own_layout;
  Products own_products;
  ResponseProducts own_response;
};

// An engine that owns its equations.
struct DenseHenderson final : DenseEquations, Henderson {
  DenseHenderson(const Context& context, Layout layout, const Matrix& sums, const Criterion& criterion)
      : DenseEquations(std::move(layout), sums), Henderson(context, own_products, own_response, criterion) {}
};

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
      priors_(layout_, scaled_),
      cholesky_(layout_.pattern) {}

void Henderson::set_covariances(const Covariances& covariances) {
  context_.poll();
  covariances_ = covariances;
  residual_squares_ = kNaN;
  spherical_.resize(0, 0);
  for (int f = 1; f < count_of(covariances); ++f) {
    const auto [values, vectors] = dense::spectrum(covariances[f]);
    const Vector sd = values.cwiseMax(kNullVariance * variance_unit_).cwiseSqrt();
    lambda_[f] = vectors * sd.asDiagonal();
    lambda_transposed_[f] = lambda_[f].transpose();
    lambda_inverse_[f] = sd.cwiseInverse().asDiagonal() * vectors.transpose();
  }
}

double Henderson::eliminate_leaf(const Matrix& covariance) {
  Leaf::Elimination leaf = leaf_.eliminate(covariance, scaled_);
  if (layout_.num_random > 0) scaled_.transform(context_, lambda_);
  reduced_response_ = std::move(leaf.response);
  scale_columns(reduced_response_, lambda_);
  total_squares_ = leaf.squares;
  return leaf.log_det;
}

bool Henderson::factorise() {
  if (!priors_.factorise(context_, cholesky_)) return false;
  forward_ = reduced_response_;
  cholesky_.forward(context_, forward_, layout_.order());
  return true;
}

void Henderson::add_pivots(int count, double& log_det, double& cancelled) const {
  // The equal terms of a balanced design all round the same way, so what each sum loses is kept (Kahan).
  double lost = 0;
  log_det -= priors_.log_det();
  cancelled += priors_.cancelled();
  for (int j = 0; j < count; ++j) {
    const double pivot = cholesky_.pivot(j), term = 2 * std::log(pivot) + lost, sum = log_det + term;
    lost = term - (sum - log_det);
    log_det = sum;
    cancelled += scaled_.column(j).values[0] / (pivot * pivot);
  }
}

double Henderson::evaluate(const Covariances& covariances) {
  set_covariances(covariances);
  double log_det = eliminate_leaf(covariances[0]), cancelled = 0;
  if (other_rows_.size() > 0) {
    const int p = layout_.num_fixed();
    for (int j = 0; j < p; ++j)
      VectorView(scaled_.column(layout_.num_random + j).values, p - j) +=
          other_rows_.col(j).segment(j, p - j);
    reduced_response_.rightCols(p) += other_rows_.bottomLeftCorner(1, p);
    total_squares_ += other_rows_(p, p);
  }
  if (!factorise()) return kInfinity;
  residual_squares_ = total_squares_ - forward_.squaredNorm();
  add_pivots(limit(), log_det, cancelled);
  const double value = criterion_.value(log_det, residual_squares_);
  noise_ = criterion_.noise(value, log_det, cancelled, residual_squares_, total_squares_);
  return value;
}

// The factorisation needs X'V^-1 X to be positive definite, so E's diagonal on X is doubled for it, and taken
// off again. That rounds no more than the elimination does.
Gram Henderson::gram(const Covariances& covariances) {
  const int p = layout_.num_fixed(), first = layout_.num_random;
  set_covariances(covariances);
  Gram result{Matrix(p + 1, p + 1), Vector(p + 1), eliminate_leaf(covariances[0]), 0};
  Vector ridge(p);
  for (int j = 0; j < p; ++j) {
    double& diagonal = scaled_.column(first + j).values[0];
    result.totals[j] = diagonal;
    ridge[j] = diagonal > 0 ? diagonal : 1;
    diagonal += ridge[j];
  }
  result.totals[p] = total_squares_;
  if (!factorise()) return {{}, {}, kInfinity, 0};
  add_pivots(first, result.log_det, result.cancelled);
  Matrix rows(p + 1, p);
  rows << Matrix(fixed_factor().triangularView<Eigen::Lower>()), forward_.rightCols(p);
  dense::times_transpose(context_, rows, rows, result.products.data());
  result.products.diagonal().head(p) -= ridge;
  result.products(p, p) = total_squares_ - forward_.leftCols(first).squaredNorm();
  return result;
}

void Henderson::solve_again() {
  spherical_.resize(0, 0);
  forward_ = leaf_.reduce_response();
  scale_columns(forward_, lambda_);
  cholesky_.forward(context_, forward_, layout_.order());
}

Henderson::Inverse Henderson::invert_at(const std::vector<Matrix>& roots) {
  std::copy(roots.begin() + 1, roots.end(), lambda_.begin() + 1);
  eliminate_leaf(roots[0].lazyProduct(roots[0].transpose()));
  if (!factorise()) throw OverflowError();
  invert(layout_.order());
  return {cholesky_, inverse_};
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

void Henderson::find_omega() {
  invert(limit());
  form_omega();
}

Henderson::Explained Henderson::explain(Matrix reduced) {
  scale_columns(reduced, lambda_);
  cholesky_.forward(context_, reduced, layout_.order());
  Matrix squares(reduced.rows(), reduced.rows());
  dense::times_transpose(context_, reduced, reduced, squares.data());
  cholesky_.backward(context_, reduced, layout_.order());
  Matrix coefficients = reduced, scores = reduced;
  scale_columns(coefficients, lambda_transposed_);
  scale_columns(scores, lambda_inverse_);
  return {std::move(reduced), std::move(squares), coefficients.transpose(), scores.transpose()};
}

Matrix Henderson::across_directions(const Explained& explained) const {
  Matrix across(explained.spherical.rows(), couplings_.rows());
  dense::times_transpose(context_, explained.spherical, couplings_, across.data());
  return across;
}

std::vector<Matrix> Henderson::scores() {
  std::vector<Matrix> result;
  result.push_back(leaf_.scores(coefficients(), true));
  Matrix row = spherical();
  scale_columns(row, lambda_inverse_);
  for (int f = 1; f < count_of(layout_.factors); ++f) {
    const Layout::Block& factor = layout_.factors[f];
    Matrix own(factor.num_levels, factor.size);
    for (int level = 0; level < factor.num_levels; ++level) {
      own.row(level) = row.middleCols(factor.first_column[level], factor.size);
    }
    result.push_back(on_levels(factor, std::move(own)));
  }
  return result;
}

std::vector<Matrix> Henderson::conditional_covariances() {
  invert(layout_.num_random);
  form_omega();
  const auto [values, vectors] = dense::spectrum(covariances_[0]);
  const Matrix root = vectors * values.cwiseMax(0).cwiseSqrt().asDiagonal();
  std::vector<Matrix> result;
  result.push_back(leaf_.conditional_covariances(root, inverse_));
  for (int f = 1; f < count_of(layout_.factors); ++f)
    result.push_back(level_covariances(context_, layout_.factors[f], inverse_));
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

std::unique_ptr<Solver> Henderson::restricted_to(const std::vector<int>& factors, Covariances covariances) {
  std::vector<Layout::Block> blocks{{1, 0, {}}};
  std::vector<int> columns;
  for (const int f : factors) {
    if (f == 0) return nullptr;  // the leaf has no columns in the reduced system
    if (layout_.factors[f].prior) return nullptr;
    const Layout::Block& block = blocks.emplace_back(layout_.factors[f]);
    for (const int first : block.first_column) {
      for (int u = 0; u < block.size; ++u) columns.push_back(first + u);
    }
    covariances[f].setZero();
  }
  for (int j = layout_.num_random; j < layout_.order(); ++j) columns.push_back(j);
  if (evaluate(covariances) == kInfinity) return nullptr;
  return dense_henderson(context_, std::move(blocks), layout_.num_fixed(), conditional_products(columns),
                         criterion_);
}

std::unique_ptr<Solver> dense_henderson(const Context& context, std::vector<Layout::Block> factors,
                                        int num_fixed, const Matrix& products, const Criterion& criterion) {
  return std::make_unique<DenseHenderson>(context, dense_layout(context, std::move(factors), num_fixed),
                                          products, criterion);
}

}  // namespace lmmcore
