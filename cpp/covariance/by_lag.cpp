// What the structures share whose correlations depend on the lag alone.
#include <cmath>

#include "covariance/structure.h"

namespace lmmcore {

// The parameters are the one variance or each standard deviation, and then those of the correlations.
std::vector<Cone> lag_cones(const TermColumns& columns, const LagCorrelations& correlations) {
  const Index k = columns.loadings.cols(), num_scales = columns.homogeneous ? 1 : k;
  if (k == 1) return diagonal_cones(columns);
  Vector sizes = Vector::Constant(k, columns.loadings.stableNorm() / std::sqrt(k));
  for (Index j = 0; j < k; ++j) {
    if (!columns.homogeneous) sizes[j] = columns.loadings.col(j).stableNorm();
    if (sizes[j] == 0) sizes[j] = 1;
  }
  const auto fill = [=, by_lag = correlations.by_lag](const Complex* theta, Complex* covariance) {
    std::vector<Complex> lags(k);
    by_lag.fill(theta + num_scales, lags.data());
    for (Index j = 0; j < k; ++j) {
      for (Index i = 0; i < k; ++i) {
        covariance[j * k + i] = (num_scales == 1 ? theta[0] : theta[i] * theta[j]) * lags[std::abs(i - j)] /
                                (sizes[i] * sizes[j]);
      }
    }
  };
  auto curve = std::make_shared<Curve>();
  const Index count = num_scales + correlations.lower.size();
  curve->terms = {{0, 0, columns.loadings, {k * k, fill}}};
  curve->lower = curve->start = curve->degrees = Vector::Zero(count);
  curve->upper = Vector::Constant(count, kInfinity);
  curve->lower.tail(count - num_scales) = correlations.lower;
  curve->upper.tail(count - num_scales) = correlations.upper;
  // Equal scales and zero correlations are a special point, at which more is confounded than elsewhere.
  for (Index j = 0; j < count; ++j)
    curve->start[j] = j < num_scales ? 1 + 0.2 * j / k : 0.1 / (j - num_scales + 1);
  curve->degrees.head(num_scales).setConstant(num_scales == 1 ? 1 : 0.5);
  curve->from_given = [=](const std::vector<Matrix>& given) {
    const Matrix& d = given[0];
    Vector theta(count), lags = Vector::Zero(k);
    for (Index j = 0; j < num_scales; ++j)
      theta[j] = std::pow(d(j, j) * sizes[j] * sizes[j], num_scales == 1 ? 1 : 0.5);
    for (Index j = 0; j < k; ++j) {
      for (Index i = j; i < k; ++i) {
        if (d(i, i) > 0 && d(j, j) > 0) lags[i - j] = d(i, j) / std::sqrt(d(i, i)) / std::sqrt(d(j, j));
      }
    }
    theta.tail(count - num_scales) =
        correlations.parameters(lags).cwiseMax(correlations.lower).cwiseMin(correlations.upper);
    return theta;
  };
  Cone cone;
  cone.curve = std::move(curve);
  return {cone};
}

}  // namespace lmmcore
