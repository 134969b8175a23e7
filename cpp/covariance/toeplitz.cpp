// A correlation for each lag. The lags themselves are the parameters, as their feasible set is convex.
// Partial autocorrelations would fill a box, but it folds at its faces, and a search stops falsely there.
#include "covariance/structure.h"

namespace lmmcore {

std::vector<Cone> toeplitz_cones(const TermColumns& columns) {
  const Index k = columns.loadings.cols();
  if (k == 1) return diagonal_cones(columns);
  std::vector<BasisMatrix> lags;
  for (int lag = 0; lag < k; ++lag) {
    Matrix& band = lags.emplace_back(BasisMatrix{lag, Matrix::Zero(k, k)}).matrix;
    for (Index j = 0; j + lag < k; ++j) band(j, j + lag) = band(j + lag, j) = 1;
  }
  if (columns.homogeneous)
    return {linear_cone({lags}, {{0, 0, columns.loadings, {}}}, !columns.loadings.isIdentity(0))};

  const auto by_lag = [k](const Complex* given, Complex* all) {
    all[0] = 1, std::copy_n(given, k - 1, all + 1);
  };
  // The box is wider than the constraint, as two limits that meet at one point slow the search.
  Cone cone = lag_cones(columns, {Vector::Constant(k - 1, -1.1),
                                  Vector::Constant(k - 1, 1.1),
                                  {k, by_lag},
                                  [k](const Vector& all) { return Vector(all.tail(k - 1)); }})[0];
  auto curve = std::make_shared<Curve>(*cone.curve);
  Matrix map = Matrix::Zero(k * k, curve->size());
  for (Index lag = 1; lag < k; ++lag) MatrixView(&map(0, k + lag - 1), k, k) = lags[lag].matrix;
  curve->constraints = {{static_cast<int>(k), ConstVectorView(lags[0].matrix.data(), k * k), map}};
  cone.curve = std::move(curve);
  return {cone};
}

}  // namespace lmmcore
