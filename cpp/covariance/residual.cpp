#include "covariance/residual.h"

#include <cmath>

#include "linalg/dense.h"

namespace lmmcore {
namespace {

// Correlations stay this far inside their range.
constexpr double kCorrelationMargin = 1e-9;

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

Residual::Residual(const ResidualSpec& spec, const ResidualExtent& extent, bool sigma_is_known)
    : sigma_is_known_(sigma_is_known), num_visits_(spec.num_visits) {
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
    table_ = {count, [count, sigma_is_known](const Complex* theta, Complex* values) {
                for (Index a = 0; a < count; ++a) values[a] = sigma_is_known ? theta[a] / theta[0] : theta[a];
              }};
  } else if (spec.structure.empty()) {
    table_ = {1, [](const Complex*, Complex* values) { values[0] = 1; }};
  } else {
    throw Error("There is no residual structure '" + spec.structure + "'.");
  }
  num_own_ = kind_ == Kind::us ? table_.size : curve.size();
  curve.degrees = Vector::Zero(curve.size());
  curve.is_linear = kind_ == Kind::none;
  if (spec.num_strata == 1) return;
  has_mixed_groups_ = extent.has_mixed_groups;
  add_scales(spec.num_strata);
}

void Residual::add_scales(int num_strata) {
  Curve& curve = *curve_;
  num_fixed_scales_ = sigma_is_known_;
  num_scales_ = num_strata - num_fixed_scales_;
  const auto append = [&](Vector& vector, const Vector& more) {
    vector.conservativeResize(vector.size() + more.size());
    vector.tail(more.size()) = more;
  };
  append(curve.lower, Vector::Zero(num_scales_));
  append(curve.upper, Vector::Constant(num_scales_, kInfinity));
  append(curve.degrees, Vector::Constant(num_scales_, has_mixed_groups_ ? 0.5 : 1));
  // Beside a correlation, equal scales are a special point, at which more is confounded than elsewhere.
  append(curve.start, Vector::LinSpaced(num_strata, 1, kind_ == Kind::none ? 1 : 1.2).tail(num_scales_));
}

std::vector<Cone> Residual::cones() const {
  std::vector<Cone> cones;
  if (kind_ == Kind::us) {
    Cone& cone = cones.emplace_back();
    cone.from_given = Matrix::Identity(num_visits_, num_visits_);
    cone.to_given = cone.to_conditioned = {cone.from_given};
  }
  if (curve_->size() > 0) cones.emplace_back().curve = curve_;
  return cones;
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
  if (kind_ == Kind::none || kind_ == Kind::cs)
    return Matrix::Constant(1, 1, kind_ == Kind::cs ? theta[0] : 1);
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
  Vector result = Vector::Ones(num_fixed_scales_ + num_scales_);
  result.tail(num_scales_) = theta.tail(num_scales_);
  return result;
}

Vector Residual::stratum_variances(const Vector& theta) const {
  return has_mixed_groups_ ? scales(theta).cwiseAbs2().eval() : scales(theta);
}

std::vector<Residual::Power> Residual::first_variance() const {
  std::vector<Power> powers;
  if (sigma_is_known_) return powers;
  if (kind_ == Kind::us) powers.push_back({0, 1});
  if (num_scales_ > 0) powers.push_back({num_own_, has_mixed_groups_ ? 2.0 : 1.0});
  return powers;
}

Residual::At::At(const Residual& residual, const Vector& theta, bool with_derivatives)
    : residual_(residual), theta_(theta), scales_(residual.scales(theta)) {
  if (residual.kind_ == Kind::ar1) return;
  values_ = residual.table_.value(theta.head(residual.num_own_));
  if (with_derivatives) jacobian_ = residual.table_.jacobian(theta.head(residual.num_own_));
}

double Residual::At::scale(const Pattern& pattern, Index i, Index j) const {
  const double own = scales_[static_cast<Index>(pattern.strata[i])];
  return residual_.has_mixed_groups_ ? own * scales_[static_cast<Index>(pattern.strata[j])] : own;
}

template <class Visit>
void Residual::At::for_each_scale_slope(const Pattern& pattern, Index i, Index j, Visit visit) const {
  const Index of_row = static_cast<Index>(pattern.strata[i]),
              of_column = static_cast<Index>(pattern.strata[j]);
  const auto add = [&](Index stratum, double slope) {
    const Index place = stratum - residual_.num_fixed_scales_;
    if (place >= 0) visit(residual_.num_own_ + place, slope);
  };
  if (!residual_.has_mixed_groups_) return add(of_row, 1);
  add(of_row, scales_[of_column]);
  add(of_column, scales_[of_row]);
}

double Residual::At::correlation_slope(const Pattern& pattern, Index i, Index j, double c,
                                       Index parameter) const {
  if (residual_.kind_ != Kind::ar1) return jacobian_(residual_.cell(pattern, i, j), parameter);
  if (i == j) return 0;
  const double power = (pattern.times[i] - pattern.times[j]) / residual_.least_distance_;
  return theta_[0] != 1 ? power * c / (theta_[0] - 1) : -power * std::pow(kNearZero, power - 1);
}

void Residual::At::fill(const Pattern& pattern, double* c, double* r) const {
  constexpr double kNegligibleCorrelation = 1e-50;  // products of subnormal numbers are very slow
  const Index size = pattern.size;
  std::fill_n(r, size * size, 0.0);
  if (residual_.kind_ == Kind::ar1) {
    const double log_size = theta_[0] < 1 ? std::log1p(-theta_[0]) : std::log(theta_[0] - 1);
    for (Index i = 0; i < size; ++i) {
      c[i * size + i] = 1;
      const Index first = static_cast<Index>(pattern.groups[i]);
      if (first == i) continue;
      const double distance = pattern.times[i] - pattern.times[i - 1];
      const double sign = theta_[0] > 1 && std::fmod(distance, 2) == 1 ? -1 : 1;
      const double step = sign * std::exp(log_size * distance / residual_.least_distance_);
      for (Index j = first; j < i; ++j) {
        const double correlation = step * c[j * size + i - 1];
        c[j * size + i] = std::abs(correlation) < kNegligibleCorrelation ? 0 : correlation;
      }
    }
  }
  for_each_pair_in_group(pattern, [&](Index i, Index j) {
    if (residual_.kind_ != Kind::ar1) c[j * size + i] = values_[residual_.cell(pattern, i, j)];
    r[i * size + j] = r[j * size + i] = scale(pattern, i, j) * c[j * size + i];
  });
}

void Residual::At::differentiate(const Pattern& pattern, const double* c, double* directions) const {
  const Index size = pattern.size, square = size * size;
  std::fill_n(directions, square * theta_.size(), 0.0);
  for_each_pair_in_group(pattern, [&](Index i, Index j) {
    const Index below = j * size + i, above = i * size + j;
    const auto add = [&](Index parameter, double slope) {
      double* own = directions + parameter * square;
      own[below] += slope;
      own[above] = own[below];
    };
    const double both = scale(pattern, i, j);
    for (Index a = 0; a < residual_.num_own_; ++a)
      add(a, both * correlation_slope(pattern, i, j, c[below], a));
    for_each_scale_slope(pattern, i, j, [&](Index a, double slope) { add(a, slope * c[below]); });
  });
}

// The sums are the slope along each value of the table, and then the lower triangle of the rest.
void Residual::At::add_sums(const Pattern& pattern, const double* c, const double* slope,
                            double* sums) const {
  if (residual_.kind_ == Kind::none) return;
  MatrixView hessian(sums + values_.size(), theta_.size(), theta_.size());
  for_each_pair_in_group(pattern, [&](Index i, Index j) {
    const Index at = j * pattern.size + i;
    const double weight = (i == j ? 1 : 2) * slope[at];
    if (residual_.kind_ != Kind::ar1) {
      sums[residual_.cell(pattern, i, j)] += weight * scale(pattern, i, j);
    } else if (theta_[0] != 1) {
      const double power = (pattern.times[i] - pattern.times[j]) / residual_.least_distance_;
      hessian(0, 0) +=
          weight * scale(pattern, i, j) * power * (power - 1) * c[at] / ((theta_[0] - 1) * (theta_[0] - 1));
    }
    Index earlier = -1;  // the other parameter in s_i s_j
    for_each_scale_slope(pattern, i, j, [&](Index b, double of_scale) {
      for (Index a = 0; a < residual_.num_own_; ++a)
        hessian(b, a) += weight * of_scale * correlation_slope(pattern, i, j, c[at], a);
      if (earlier >= 0)
        hessian(std::max(b, earlier), std::min(b, earlier)) += (b == earlier ? 2 : 1) * weight * c[at];
      earlier = b;
    });
  });
}

Matrix Residual::At::curvature(const double* sums) const {
  const Index num_own = residual_.num_own_;
  Matrix result = ConstMatrixView(sums + values_.size(), theta_.size(), theta_.size());
  dense::mirror_lower(result);
  if (residual_.kind_ == Kind::toep || (residual_.kind_ == Kind::us && residual_.sigma_is_known_))
    result.topLeftCorner(num_own, num_own) +=
        residual_.table_.curvature(theta_.head(num_own), ConstVectorView(sums, values_.size()));
  return result;
}

}  // namespace lmmcore
