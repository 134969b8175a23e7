#include "linalg/pivoted_cholesky.h"

#include <cmath>

namespace lmmcore {

PivotedCholesky pivoted_cholesky(const Matrix& symmetric, const std::function<bool(const Pivot&)>& keep) {
  const int order = static_cast<int>(symmetric.rows());
  PivotedCholesky result{{}, Matrix::Zero(order, order), Matrix::Identity(order, order)};
  std::vector<int>& kept = result.kept;
  Matrix& factor = result.factor;
  Vector coefficients(order);
  for (int j = 0; j < order; ++j) {
    const int rank = count_of(kept);
    auto column = factor.col(j);
    for (int i = 0; i < rank; ++i) {
      const auto earlier = factor.col(kept[i]);
      column[i] = (symmetric(j, kept[i]) - earlier.head(i).dot(column.head(i))) / earlier[i];
    }
    Pivot pivot{j, symmetric(j, j) - column.head(rank).squaredNorm(), symmetric(j, j)};
    coefficients.head(rank) = column.head(rank);
    for (int i = rank - 1; i >= 0; --i) {
      const double coefficient = coefficients[i] / factor(i, kept[i]);
      coefficients.head(i) -= coefficient * factor.col(kept[i]).head(i);
      result.residuals(kept[i], j) = -coefficient;
      pivot.cancelled += coefficient * coefficient * symmetric(kept[i], kept[i]);
    }
    if (keep(pivot) && pivot.remainder > 0) {
      column[rank] = std::sqrt(pivot.remainder);
      kept.push_back(j);
    }
  }
  factor.conservativeResize(count_of(kept), order);
  return result;
}

PivotedCholesky pivoted_cholesky(const Matrix& symmetric, double tolerance) {
  return pivoted_cholesky(
      symmetric, [tolerance](const Pivot& pivot) { return pivot.remainder > tolerance * pivot.cancelled; });
}

}  // namespace lmmcore
