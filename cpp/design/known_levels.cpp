#include "design/known_levels.h"

#include <cmath>

#include "linalg/disjoint_sets.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

// A set is inverted while the mean of Q_jj K_jj is below this. That many times the rounding error of the
// equations is then lost to the inverse.
constexpr double kMostInflation = 1e5;
// Eigenvalues below this share of the largest are rounding error.
constexpr double kNullEigenvalue = 1e-14;
// A precision is inverted, for the marginal engine, within this work and so much more for each level.
constexpr double kCheapInversion = 3e7, kInversionPerLevel = 200;

bool are_semidefinite(const Vector& eigenvalues) {
  constexpr double kRoundingShare = 1e-8;  // of the largest, for each level
  return eigenvalues.minCoeff() >= -kRoundingShare * static_cast<double>(eigenvalues.size()) * eigenvalues[0];
}

// The others become zero. One that is more negative than rounding explains is refused.
void keep_positive(Vector& eigenvalues) {
  if (!are_semidefinite(eigenvalues)) {
    throw Error(
        "The known covariance is not positive semi-definite. If that comes from rounding, add a little to "
        "its diagonal.");
  }
  eigenvalues = (eigenvalues.array() > kNullEigenvalue * eigenvalues[0]).select(eigenvalues, 0);
}

Lists related_sets(const SparseRows& matrix) {
  DisjointSets sets(matrix.size());
  for (int row = 0; row < matrix.size(); ++row) {
    if (matrix.is_dense()) {
      sets.join(0, row);
    } else {
      matrix.for_each(row, [&](int column, double) { sets.join(row, column); });
    }
  }
  std::vector<int32_t> set_of;
  const int count = sets.number(set_of);
  return rows_by_code(matrix.size(), set_of.data(), count);
}

Matrix submatrix(const SparseRows& matrix, const int32_t* levels, Index count) {
  Matrix result(count, count);
  for (Index j = 0; j < count; ++j) {
    for (Index i = 0; i < count; ++i) result(i, j) = matrix(levels[j], levels[i]);
  }
  return result;
}

// Returns the log determinant, or nothing if the matrix is not positive definite.
std::optional<double> invert(const Context& context, Matrix matrix, Matrix& inverse) {
  const Index order = matrix.rows();
  if (!dense::cholesky(context, order, matrix.data(), order)) return std::nullopt;
  inverse.resize(order, order);
  dense::invert_cholesky(context, order, matrix.data(), inverse.data(), order);
  dense::mirror_lower(inverse);
  return 2 * matrix.diagonal().array().log().sum();
}

// The rows of `by_place` are in the order of `sets`.
SparseRows in_order_of_levels(const SparseRows& by_place, const Lists& sets, bool renumbers_columns) {
  std::vector<int32_t> place(sets.items.size());
  for (int i = 0; i < count_of(place); ++i) place[sets.items[i]] = i;
  SparseRows result;
  for (const int32_t row : place) {
    by_place.for_each(row, [&](int column, double value) {
      result.add(renumbers_columns ? sets.items[column] : column, value);
    });
    result.close();
  }
  return result;
}

void append_rows(const Matrix& block, int first_column, SparseRows& rows) {
  for (Index i = 0; i < block.rows(); ++i) {
    for (int j = 0; j < block.cols(); ++j) rows.add(first_column + j, block(i, j));
    rows.close();
  }
}

std::optional<SparseRows> invert_sets(const Context& context, const SparseRows& matrix, const Lists& sets) {
  SparseRows by_place;
  Matrix inverse;
  for (int set = 0; set < sets.size(); ++set) {
    if (!invert(context, submatrix(matrix, &sets.items[sets.start[set]], sets.length(set)), inverse))
      return std::nullopt;
    append_rows(inverse, by_place.size(), by_place);
  }
  return in_order_of_levels(by_place, sets, true);
}

// Adds the nodes of one set. Returns whether they are its levels.
bool add_set(const Context& context, const Matrix& covariance, SparseRows& precision, LevelPrior& prior) {
  const int first = precision.size(), size = static_cast<int>(covariance.rows());
  Matrix inverse;
  const std::optional<double> log_det = invert(context, covariance, inverse);
  const double inflation = log_det ? inverse.diagonal().dot(covariance.diagonal()) : kInfinity;
  if (inflation <= kMostInflation * size) {
    append_rows(inverse, first, precision);
    prior.log_det -= *log_det;
    prior.cancelled += inflation;
    for (int i = 0; i < size; ++i) {
      prior.loadings.add(first + i, 1);
      prior.loadings.close();
    }
    return true;
  }
  // That of the correlations loses no level for its units. But a matrix that was rounded to some decimals may
  // have none.
  Vector sd = covariance.diagonal().cwiseMax(0).cwiseSqrt();
  const Vector scale = (sd.array() > 0).select(sd.cwiseInverse(), 0);
  dense::Spectrum found = dense::spectrum(context, scale.asDiagonal() * covariance * scale.asDiagonal());
  if (!are_semidefinite(found.values)) {
    found = dense::spectrum(context, covariance);
    sd.setOnes();
  }
  auto& [values, vectors] = found;
  keep_positive(values);
  const Index rank = (values.array() > 0).count();
  append_rows(Matrix::Identity(rank, rank), first, precision);
  append_rows(sd.asDiagonal() * vectors.leftCols(rank) * values.head(rank).cwiseSqrt().asDiagonal(), first,
              prior.loadings);
  return false;
}

LevelPrior prior_of(const Context& context, const SparseRows& covariance, const Lists& sets) {
  constexpr double kBytesPerPair = 80;
  double pairs = 0;
  for (int set = 0; set < sets.size(); ++set) pairs += std::pow(sets.length(set), 2);
  require_memory(
      kBytesPerPair * pairs, [] { return "Inverting the known covariance"; },
      "Give a pedigree, or a sparse precision.");
  LevelPrior prior;
  SparseRows precision;
  bool are_levels = true;
  for (int set = 0; set < sets.size(); ++set) {
    if (set % 1024 == 1023) context.poll();
    are_levels &= add_set(context, submatrix(covariance, &sets.items[sets.start[set]], sets.length(set)),
                          precision, prior);
  }
  prior.loadings = are_levels ? SparseRows() : in_order_of_levels(prior.loadings, sets, false);
  prior.precision = std::make_shared<SparseRows>(are_levels ? in_order_of_levels(precision, sets, true)
                                                            : std::move(precision));
  return prior;
}

Vector diagonal_of(const SparseRows& matrix) {
  Vector diagonal(matrix.size());
  for (int row = 0; row < matrix.size(); ++row) diagonal[row] = matrix(row, row);
  return diagonal;
}

}  // namespace

std::shared_ptr<KnownLevels> KnownLevels::from_covariance(SparseRows covariance) {
  auto known = std::make_shared<KnownLevels>();
  known->is_given_as_covariance_ = true;
  known->variances_ = diagonal_of(covariance);
  known->sets_ = related_sets(covariance);
  known->covariance_ = std::move(covariance);
  return known;
}

std::shared_ptr<KnownLevels> KnownLevels::from_precision(const Context& context, SparseRows precision,
                                                         std::optional<Summary> summary) {
  if (!summary) {
    const SparseCholesky factor(context, precision);
    if (!factor.is_definite()) return nullptr;
    summary = {factor.inverse_diagonal(context), -factor.log_det()};
  }
  auto known = std::make_shared<KnownLevels>();
  known->variances_ = std::move(summary->variances);
  known->sets_ = related_sets(precision);
  if (known->cubed_sizes() <= kCheapInversion + kInversionPerLevel * precision.size())
    known->covariance_ = invert_sets(context, precision, known->sets_);
  const double cancelled = diagonal_of(precision).dot(known->variances_);
  known->prior_ = std::make_shared<LevelPrior>(
      LevelPrior{std::make_shared<SparseRows>(std::move(precision)), {}, -summary->log_det, cancelled});
  return known;
}

double KnownLevels::cubed_sizes() const {
  double sum = 0;
  for (int set = 0; set < sets_.size(); ++set) sum += std::pow(sets_.length(set), 3);
  return sum;
}

template <class Value, class Find>
std::shared_ptr<const Value> KnownLevels::remembered(std::shared_ptr<const Value>& value, Find find) const {
  std::unique_lock lock(mutex_);
  if (value) return value;
  lock.unlock();
  std::shared_ptr<const Value> found = find();
  lock.lock();
  return value ? value : value = std::move(found);
}

std::shared_ptr<const LevelPrior> KnownLevels::prior(const Context& context) const {
  return remembered(prior_,
                    [&] { return std::make_shared<LevelPrior>(prior_of(context, *covariance_, sets_)); });
}

std::shared_ptr<const dense::Spectrum> KnownLevels::spectrum(const Context& context,
                                                             const std::vector<int32_t>& levels,
                                                             const Vector& scales) const {
  std::unique_lock lock(mutex_);
  const std::shared_ptr<const ScaledSpectrum> last = spectrum_.lock();
  lock.unlock();
  if (last && last->levels == levels && last->scales == scales) return last;
  Matrix scaled = submatrix(*covariance_, levels.data(), count_of(levels));
  for (Index j = 0; j < scaled.cols(); ++j) scaled.col(j).array() *= scales[j] * scales.array();
  const auto found = std::make_shared<ScaledSpectrum>(
      ScaledSpectrum{dense::spectrum(context, std::move(scaled)), levels, scales});
  keep_positive(found->values);
  lock.lock();
  if (spectrum_.expired()) spectrum_ = found;
  return found;
}

std::shared_ptr<const SparseCholesky> KnownLevels::root(const Context& context) const {
  const std::shared_ptr<const SparseCholesky> found = remembered(
      root_, [&] { return std::make_shared<SparseCholesky>(context, *prior(context)->precision); });
  if (!found->is_definite()) throw Error("The known precision is not positive definite.");
  return found;
}

Matrix KnownLevels::times(const Context& context, const Matrix& rows) const {
  return covariance_ ? Matrix(covariance_->times(rows.transpose()).transpose())
                     : root(context)->solve(context, rows);
}

Matrix KnownLevels::correlate(const Context& context, const Matrix& normals) const {
  const std::shared_ptr<const LevelPrior> own = prior(context);
  const Matrix nodes = root(context)->correlate(context, normals.leftCols(own->num_nodes()));
  if (!own->has_loadings()) return nodes;
  Matrix levels = Matrix::Zero(normals.rows(), size());
  for (int level = 0; level < size(); ++level)
    own->loadings.for_each(level,
                           [&](int node, double value) { levels.col(level) += value * nodes.col(node); });
  return levels;
}

}  // namespace lmmcore
