#include "covariance/residual.h"

#include <cmath>

#include "linalg/dense.h"

namespace lmmcore {
namespace {

// Correlations stay this far inside their range, and scales within exp(25) of one another.
constexpr double kCorrelationMargin = 1e-9, kMostLogScale = 25;

// At r = 0 the slope of r^1.01 is that at this r: the exact one holds over no step that matters.
constexpr double kNearZero = 1e-10;

// Calls visit(i, j) for the rows i >= j of each group.
template <class Visit>
void for_each_pair_in_group(const Pattern& pattern, Visit visit) {
  for (Index j = 0; j < pattern.size; ++j) {
    for (Index i = j; i < pattern.size && pattern.groups[i] == pattern.groups[j]; ++i) visit(i, j);
  }
}

// Autocorrelations from partial ones. Any within (-1, 1) give a positive definite matrix.
void durbin_levinson(Index size, const Complex* partials, Complex* lags) {
  std::vector<Complex> weights(size), earlier;
  Complex rest = lags[0] = 1;
  for (Index lag = 1; lag < size; ++lag) {
    const Complex partial = weights[lag] = partials[lag - 1];
    lags[lag] = rest * partial;
    for (Index j = 1; j < lag; ++j) lags[lag] += weights[j] * lags[lag - j];
    earlier = weights;
    for (Index j = 1; j < lag; ++j) weights[j] -= partial * earlier[lag - j];
    rest *= 1.0 - partial * partial;
  }
}

}  // namespace

Residual::Residual(const ResidualSpec& spec, const ResidualExtent& extent) : num_visits_(spec.num_visits) {
  Curve& curve = *curve_;
  const Index visits = num_visits_;
  if (spec.structure == "ar1") {
    kind_ = Kind::ar1;
    set_up_distances(extent);
  } else if (spec.structure == "cs") {
    kind_ = Kind::cs;
    table_ = {2, [](const Complex* rho, Complex* values) { values[0] = 1, values[1] = *rho; }};
    curve.upper = Vector::Constant(1, 1 - kCorrelationMargin);
    curve.lower = -curve.upper / (extent.largest_group - 1);
    curve.start = Vector::Zero(1);
  } else if (spec.structure == "toep") {
    kind_ = Kind::toep;
    table_ = {visits,
              [visits](const Complex* partials, Complex* lags) { durbin_levinson(visits, partials, lags); }};
    curve.upper = Vector::Constant(visits - 1, 1 - kCorrelationMargin);
    curve.lower = -curve.upper;
    curve.start = Vector::Zero(visits - 1);
  } else if (spec.structure == "us") {
    kind_ = Kind::us;
    const Index count = visits * (visits + 1) / 2;
    table_ = {count, [count](const Complex* theta, Complex* values) {
                values[0] = 1, std::copy_n(theta, count - 1, values + 1);
              }};
    curve.upper = Vector::Constant(count - 1, kInfinity);
    curve.lower = -curve.upper;
    curve.start = Vector::Zero(count - 1);
    for (Index j = 1, at = visits - 1; j < visits; at += visits - j++) curve.start[at] = 1;
    curve.is_linear = spec.num_strata == 1;
  } else if (spec.structure.empty()) {
    table_ = {1, [](const Complex*, Complex* values) { values[0] = 1; }};
  } else {
    throw Error("There is no residual structure '" + spec.structure + "'.");
  }
  num_own_ = curve.size();
  const Index count = num_own_ + spec.num_strata - 1;
  for (const auto& [vector, value] : {std::pair(&curve.lower, -kMostLogScale),
                                      std::pair(&curve.upper, kMostLogScale), std::pair(&curve.start, 0.0)}) {
    vector->conservativeResize(count);
    vector->tail(count - num_own_).setConstant(value);
  }
  curve.degrees = Vector::Zero(count);
  // Equal scales are a special point, at which more is confounded than elsewhere.
  for (Index a = num_own_; a < count; ++a) curve.start[a] = 0.1 * (a + 1 - num_own_) / (count - num_own_);
  if (kind_ == Kind::none) {
    curve.is_linear = true;
    curve.start.setOnes();
    curve.lower.setZero();
    curve.upper.setConstant(kInfinity);
  }
}

// Whole distances are measured in their greatest common divisor, and allow a negative correlation if that is
// odd. The start is a correlation of 0.3 at the median distance.
void Residual::set_up_distances(const ResidualExtent& extent) {
  least_distance_ = extent.time_unit;
  curve_->start = Vector::Constant(1, -std::expm1(std::log(0.3) * least_distance_ / extent.median_step));
  curve_->lower = kCorrelationMargin * curve_->start;
  curve_->upper = Vector::Constant(
      1, extent.has_whole_steps && std::fmod(least_distance_, 2) == 1 ? 2 - kCorrelationMargin : 1);
  curve_->is_relative = true;
}

Index Residual::cell(const Pattern& pattern, Index i, Index j) const {
  const Index row = static_cast<Index>(pattern.times[i]), column = static_cast<Index>(pattern.times[j]);
  if (kind_ == Kind::us) return column * (2 * num_visits_ - column - 1) / 2 + row;
  return kind_ == Kind::toep ? row - column : i != j;
}

Matrix Residual::correlations(const Vector& theta) const {
  if (kind_ == Kind::ar1) {
    const double size = theta[0] < 1 ? std::exp(std::log1p(-theta[0]) / least_distance_)
                                     : -std::pow(theta[0] - 1, 1 / least_distance_);
    return Matrix::Constant(1, 1, size + 0.0);
  }
  if (kind_ == Kind::cs) return Matrix::Constant(1, 1, theta[0]);
  const Vector values = table_.value(theta.head(num_own_)),
               visits = Vector::LinSpaced(num_visits_, 0, num_visits_ - 1.0);
  const Pattern all{num_visits_, nullptr, visits.data(), nullptr, {}};
  Matrix result(num_visits_, num_visits_);
  for (Index j = 0; j < num_visits_; ++j) {
    for (Index i = j; i < num_visits_; ++i) result(j, i) = result(i, j) = values[cell(all, i, j)];
  }
  return result;
}

Vector Residual::scales(const Vector& theta) const {
  Vector result = Vector::Ones(theta.size() - num_own_ + 1);
  for (Index s = 1; s < result.size(); ++s)
    result[s] = kind_ == Kind::none ? std::sqrt(theta[s - 1]) : std::exp(theta[num_own_ + s - 1]);
  return result;
}

Residual::At::At(const Residual& residual, const Vector& theta, bool with_derivatives)
    : residual_(residual), theta_(theta), scales_(residual.scales(theta)) {
  if (residual.kind_ == Kind::ar1) return;
  values_ = residual.table_.value(theta.head(residual.num_own_));
  if (with_derivatives) jacobian_ = residual.table_.jacobian(theta.head(residual.num_own_));
}

bool Residual::At::is_feasible(const Context& context) const {
  if (residual_.kind_ != Kind::us) return true;
  Matrix all = residual_.correlations(theta_);
  return dense::cholesky(context, all.rows(), all.data(), all.rows());
}

double Residual::At::scale(const Pattern& pattern, Index i, Index j) const {
  return scales_[static_cast<Index>(pattern.strata[i])] * scales_[static_cast<Index>(pattern.strata[j])];
}

void Residual::At::fill(const Pattern& pattern, double* r) const {
  const Index size = pattern.size;
  std::fill_n(r, size * size, 0.0);
  if (residual_.kind_ == Kind::ar1) {
    const double log_size = theta_[0] < 1 ? std::log1p(-theta_[0]) : std::log(theta_[0] - 1);
    for (Index i = 0; i < size; ++i) {
      r[i * size + i] = 1;
      const Index first = static_cast<Index>(pattern.groups[i]);
      if (first == i) continue;
      const double distance = pattern.times[i] - pattern.times[i - 1];
      const double sign = theta_[0] > 1 && std::fmod(distance, 2) == 1 ? -1 : 1;
      const double step = sign * std::exp(log_size * distance / residual_.least_distance_);
      // Products of subnormal numbers are very slow.
      for (Index j = first; j < i; ++j)
        r[j * size + i] = std::abs(step * r[j * size + i - 1]) < 1e-50 ? 0 : step * r[j * size + i - 1];
    }
  }
  for_each_pair_in_group(pattern, [&](Index i, Index j) {
    const double correlation =
        residual_.kind_ == Kind::ar1 ? r[j * size + i] : values_[residual_.cell(pattern, i, j)];
    r[i * size + j] = r[j * size + i] = scale(pattern, i, j) * correlation;
  });
}

void Residual::At::differentiate(const Pattern& pattern, const double* r, double* directions) const {
  const Index size = pattern.size, square = size * size, num_own = residual_.num_own_;
  std::fill_n(directions, square * theta_.size(), 0.0);
  for_each_pair_in_group(pattern, [&](Index i, Index j) {
    const Index below = j * size + i, above = i * size + j;
    if (residual_.kind_ == Kind::ar1) {
      const double power = (pattern.times[i] - pattern.times[j]) / residual_.least_distance_;
      directions[above] = directions[below] =
          theta_[0] != 1 ? power * r[below] / (theta_[0] - 1)
          : i == j       ? 0
                         : -power * std::pow(kNearZero, power - 1) * scale(pattern, i, j);
    } else {
      const Index cell = residual_.cell(pattern, i, j);
      for (Index a = 0; a < num_own; ++a)
        directions[a * square + above] = directions[a * square + below] =
            scale(pattern, i, j) * jacobian_(cell, a);
    }
    for (const double stratum : {pattern.strata[i], pattern.strata[j]}) {
      if (stratum == 0) continue;
      double* own = directions + (num_own + static_cast<Index>(stratum) - 1) * square;
      own[above] = own[below] += residual_.kind_ == Kind::none ? 0.5 : r[below];
    }
  });
}

// The sums are the slope along each value of the table, and then the lower triangle of the rest.
void Residual::At::add_sums(const Pattern& pattern, const double* r, const double* directions,
                            const double* slope, double* sums) const {
  const Index size = pattern.size, m = theta_.size();
  if (residual_.kind_ == Kind::none) return;
  double* hessian = sums + values_.size();
  for_each_pair_in_group(pattern, [&](Index i, Index j) {
    const Index at = j * size + i;
    const double weight = (i == j ? 1 : 2) * slope[at];
    if (residual_.kind_ != Kind::ar1) {
      sums[residual_.cell(pattern, i, j)] += weight * scale(pattern, i, j);
    } else if (theta_[0] != 1) {
      const double power = (pattern.times[i] - pattern.times[j]) / residual_.least_distance_;
      hessian[0] += weight * power * (power - 1) * r[at] / ((theta_[0] - 1) * (theta_[0] - 1));
    }
    // A log scale multiplies the entries of its rows, in R and in each of R's derivatives.
    for (const double stratum : {pattern.strata[i], pattern.strata[j]}) {
      const Index b = residual_.num_own_ + static_cast<Index>(stratum) - 1;
      for (Index a = 0; stratum > 0 && a <= b; ++a)
        hessian[a * m + b] += weight * directions[a * size * size + at];
    }
  });
}

Matrix Residual::At::curvature(const double* sums) const {
  const Index num_own = residual_.num_own_;
  Matrix result = ConstMatrixView(sums + values_.size(), theta_.size(), theta_.size());
  dense::mirror_lower(result);
  if (residual_.kind_ == Kind::toep)
    result.topLeftCorner(num_own, num_own) +=
        residual_.table_.curvature(theta_.head(num_own), ConstVectorView(sums, values_.size()));
  return result;
}

}  // namespace lmmcore
