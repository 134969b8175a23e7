#include "covariance/roots.h"

#include <cmath>
#include <numeric>

namespace lmmcore {
namespace {

// Rotates pairs of columns until all are orthogonal (Hestenes). Each row keeps its own relative accuracy.
void rotate_to_orthogonal(Matrix& root) {
  constexpr int kMostSweeps = 30;
  bool has_turned = true;
  for (int sweep = 0; has_turned && sweep < kMostSweeps; ++sweep) {
    has_turned = false;
    for (Index j = 1; j < root.cols(); ++j) {
      for (Index i = 0; i < j; ++i) {
        const double a = root.col(i).squaredNorm(), b = root.col(i).dot(root.col(j)),
                     d = root.col(j).squaredNorm();
        if (!(std::abs(b) > 4 * kEpsilon * std::sqrt(a) * std::sqrt(d))) continue;
        const double cotangent = (d - a) / (2 * b);  // of twice the angle
        const double tangent =
            std::copysign(1.0, cotangent) / (std::abs(cotangent) + std::hypot(cotangent, 1.0));
        const double cosine = 1 / std::hypot(tangent, 1.0), sine = tangent * cosine;
        for (Index row = 0; row < root.rows(); ++row) {
          const double left = root(row, i), right = root(row, j);
          root(row, i) = cosine * left - sine * right;
          root(row, j) = sine * left + cosine * right;
        }
        has_turned = true;
      }
    }
  }
}

// An orthonormal basis of what the columns leave, which is also orthogonal with each row in units of its own
// variance. So rows of small variance get columns to themselves.
Matrix complement(const Matrix& range, const Vector& variances) {
  const Matrix basis =
      dense::spectrum(range * range.transpose()).vectors.rightCols(range.rows() - range.cols());
  const Vector sd = variances.cwiseMax(kEpsilon * variances.maxCoeff()).cwiseSqrt();
  Matrix scaled = sd.cwiseInverse().asDiagonal() * basis;
  rotate_to_orthogonal(scaled);
  return sd.asDiagonal() * scaled;
}

}  // namespace

Matrix root_of(const Matrix& covariance, double rounding) {
  const Vector sd = covariance.diagonal().cwiseMax(0).cwiseSqrt();
  const Vector inverse = (sd.array() > 0).select(sd.cwiseInverse(), 0);
  const auto [values, vectors] = dense::spectrum(inverse.asDiagonal() * covariance * inverse.asDiagonal());
  const Index rank = (values.array() > rounding * static_cast<double>(values.size())).count();
  return sd.asDiagonal() * vectors.leftCols(rank) * values.head(rank).cwiseSqrt().asDiagonal();
}

Matrix root_on_curve(const Curve::Term& term, const Vector& theta) {
  constexpr double kOnConstraint = 1e-10;  // how closely a search meets a curve's constraints
  const Vector entries = term.covariance.value(theta);
  return root_of(ConstMatrixView(entries.data(), term.loadings.cols(), term.loadings.cols()), kOnConstraint);
}

dense::Spectrum spectrum_of_root(Matrix root) {
  // An eigenvalue below this share of the largest has lost digits in root root'.
  constexpr double kGraded = 1e-6;
  const Index size = root.rows(), rank = std::min(size, root.cols());
  dense::Spectrum result = dense::spectrum(root * root.transpose());
  result.values.tail(size - rank).setZero();
  if (rank == 0) return result;
  const Vector variances = root.rowwise().squaredNorm();
  const bool has_small_rows = size - rank > 1 && variances.minCoeff() < kGraded * variances.maxCoeff();
  if (result.values[rank - 1] > kGraded * result.values[0] && !has_small_rows) return result;

  rotate_to_orthogonal(root);
  const Vector squares = root.colwise().squaredNorm();
  std::vector<Index> order(root.cols());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](Index a, Index b) { return squares[a] > squares[b]; });
  const Index kept = std::min(rank, (squares.array() > 0).count());
  result.values.setZero();
  for (Index j = 0; j < kept; ++j) {
    result.values[j] = squares[order[j]];
    result.vectors.col(j) = root.col(order[j]) / std::sqrt(squares[order[j]]);
  }
  if (kept > 0 && kept < size)
    result.vectors.rightCols(size - kept) = complement(result.vectors.leftCols(kept), variances);
  return result;
}

Vector lower_triangle(const Matrix& symmetric) {
  const Index size = symmetric.rows();
  Vector entries(size * (size + 1) / 2);
  for (Index j = 0, a = 0; j < size; ++j) {
    for (Index i = j; i < size; ++i) entries[a++] = symmetric(i, j);
  }
  return entries;
}

Matrix from_lower_triangle(const Vector& entries) {
  const Index size = static_cast<Index>(std::sqrt(2 * static_cast<double>(entries.size())));
  Matrix symmetric(size, size);
  for (Index j = 0, a = 0; j < size; ++j) {
    for (Index i = j; i < size; ++i) symmetric(i, j) = symmetric(j, i) = entries[a++];
  }
  return symmetric;
}

void append_columns(Matrix& matrix, const Matrix& more) {
  matrix.conservativeResize(more.rows(), matrix.cols() + more.cols());
  matrix.rightCols(more.cols()) = more;
}

}  // namespace lmmcore
