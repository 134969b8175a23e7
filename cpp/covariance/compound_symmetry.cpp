// One correlation between any two effects.
#include <cmath>

#include "covariance/structure.h"

namespace lmmcore {
namespace {

// With equal variances, D has one eigenvalue along the ones and one on their contrasts. Both are free.
std::vector<Cone> exchangeable_cones(const TermColumns& columns) {
  const Index k = columns.loadings.cols();
  Matrix helmert = Matrix::Zero(k, k);
  helmert.col(0).setConstant(1 / std::sqrt(k));
  for (Index j = 1; j < k; ++j) {
    helmert.col(j).head(j).setConstant(1 / std::sqrt(j * (j + 1)));
    helmert(j, j) = -j / std::sqrt(j * (j + 1));
  }
  std::vector<Cone> cones;
  for (const auto& [first, count] : {std::pair<Index, Index>(0, 1), std::pair<Index, Index>(1, k - 1)}) {
    const Matrix axes = helmert.middleCols(first, count);
    for (Cone& cone : diagonal_cones({columns.loadings * axes, {}, true})) {
      cone.from_given = cone.from_given * axes.transpose();
      for (Matrix& map : cone.to_given) map = axes * map;
      cones.push_back(std::move(cone));
    }
  }
  return cones;
}

}  // namespace

std::vector<Cone> compound_symmetric_cones(const TermColumns& columns) {
  const Index k = columns.loadings.cols();
  if (k == 1) return diagonal_cones(columns);
  if (columns.homogeneous) return exchangeable_cones(columns);
  const auto by_lag = [k](const Complex* rho, Complex* lags) {
    std::fill_n(lags, k, *rho);
    lags[0] = 1;
  };
  // A lag shows no correlation if its variances are zero.
  const auto from_lags = [k](const Vector& lags) {
    return Vector::Constant(1,
                            lags.tail(k - 1).maxCoeff() > 0 ? lags.tail(k - 1).maxCoeff() : lags.minCoeff());
  };
  return lag_cones(columns, {Vector::Constant(1, -1.0 / (k - 1)), Vector::Ones(1), {k, by_lag}, from_lags});
}

}  // namespace lmmcore
