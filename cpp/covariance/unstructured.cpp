// Any covariance. With loadings = QR, Theta = R D R' and Q is orthonormal.
#include "covariance/structure.h"

namespace lmmcore {

std::vector<Cone> unstructured_cones(const TermColumns& columns) {
  constexpr double kIndependent = 1e-7;
  const Index k = columns.loadings.cols();
  Matrix q(columns.loadings.rows(), k), r = Matrix::Zero(k, k);
  std::vector<Index> kept;
  for (Index j = 0; j < k; ++j) {
    const Index rank = count_of(kept);
    auto rest = q.col(rank);
    rest = columns.loadings.col(j);
    for (int twice = 0; twice < 2; ++twice) {
      for (Index i = 0; i < rank; ++i) {
        const double along = q.col(i).dot(rest);
        rest -= along * q.col(i);
        r(i, j) += along;
      }
    }
    const double length = rest.stableNorm();
    if (length <= (columns.is_dependent[j] ? kIndependent * columns.loadings.col(j).stableNorm() : 0.0))
      continue;
    r(rank, j) = length;
    rest /= length;
    kept.push_back(j);
  }
  const Index rank = count_of(kept);
  if (rank == 0) return {};
  Cone cone;
  cone.from_given = r.topRows(rank);
  cone.to_conditioned = {q.leftCols(rank)};
  cone.to_given = {Matrix::Zero(k, rank)};
  const Matrix square = cone.from_given(Eigen::all, kept);
  const Matrix inverse = square.triangularView<Eigen::Upper>().solve(Matrix::Identity(rank, rank));
  cone.to_given[0](kept, Eigen::all) = inverse;
  return {cone};
}

}  // namespace lmmcore
