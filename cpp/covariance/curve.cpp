#include "covariance/curve.h"

#include <cmath>

#include "covariance/structure.h"
#include "linalg/dense.h"

namespace lmmcore {

Vector Smooth::value(const Vector& theta) const {
  std::vector<Complex> at(theta.data(), theta.data() + theta.size()), result(size);
  fill(at.data(), result.data());
  Vector real(size);
  for (Index i = 0; i < size; ++i) real[i] = result[i].real();
  return real;
}

Matrix Smooth::jacobian(const Vector& theta) const {
  constexpr double kStep = 0x1p-100;
  std::vector<Complex> at(theta.data(), theta.data() + theta.size()), result(size);
  Matrix slopes(size, theta.size());
  for (Index a = 0; a < theta.size(); ++a) {
    at[a].imag(kStep);
    fill(at.data(), result.data());
    at[a].imag(0);
    for (Index i = 0; i < size; ++i) slopes(i, a) = result[i].imag() / kStep;
  }
  return slopes;
}

Matrix Smooth::curvature(const Vector& theta, const Vector& weights) const {
  Matrix hessian(theta.size(), theta.size());
  for (Index a = 0; a < theta.size(); ++a) {
    const Vector step = 1e-6 * std::max(1.0, std::abs(theta[a])) * Vector::Unit(theta.size(), a);
    const Matrix change = jacobian(theta + step) - jacobian(theta - step);
    for (Index b = 0; b < theta.size(); ++b) hessian(b, a) = change.col(b).dot(weights) / (2 * step[a]);
  }
  dense::mirror_lower(hessian);
  return hessian;
}

Vector Curve::scaled(const Vector& theta, double variance) const {
  Vector result = theta;
  for (int j = 0; j < size(); ++j) result[j] *= std::pow(variance, degrees[j]);
  return result;
}

Vector Curve::units(const Vector& theta, double resolution) const {
  Vector result = Vector::Ones(size());
  for (int j = 0; j < size(); ++j) {
    if (degrees[j] > 0)
      result[j] = (lower[j] < 0 ? theta.cwiseAbs().maxCoeff() : theta[j]) + std::pow(resolution, degrees[j]);
  }
  if (is_relative) result[0] = std::min(theta[0], 1.0);
  return result;
}

int Curve::num_inside(const Vector& theta) const {
  int count = 0;
  for (int j = 0; j < size(); ++j) count += lower[j] < theta[j] && theta[j] < upper[j];
  return count;
}

bool Curve::contains(const Vector& theta) const {
  for (int j = 0; j < size(); ++j) {
    if (!(lower[j] <= theta[j] && theta[j] <= upper[j])) return false;
  }
  return std::all_of(constraints.begin(), constraints.end(), [&](const Constraint& constraint) {
    const Vector values = dense::spectrum(constraint.at(theta)).values;
    return values[constraint.size - 1] >= -1e-10 * values[0] - 1e-13;
  });
}

Matrix Curve::Constraint::at(const Vector& theta) const {
  const Vector entries = offset + map * theta;
  return ConstMatrixView(entries.data(), size, size);
}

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
