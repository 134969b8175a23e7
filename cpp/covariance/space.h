// The set in which an optimiser searches, and its points. All covariances are relative to sigma^2.
#pragma once

#include "covariance/structure.h"
#include "linalg/dense.h"

namespace lmmcore {

// By factor: the covariance of its conditioned effects. The residuals' parameters, if any, are one more
// entry, as a column. Directions treat them as one more factor too.
using Covariances = std::vector<Matrix>;
// By factor: a column vec(E) for each direction E in its covariance. They are numbered factor by factor.
using Directions = std::vector<Matrix>;
// By cone: Theta. A value of exactly zero is on the boundary.
using Point = std::vector<dense::Spectrum>;

// As covariances are relative to sigma^2, a sigma^2 of zero is given as this share of the largest variance.
constexpr double kResidualFloor = 1e-10;

struct VarianceRange {
  double least = kInfinity, greatest = 0;  // of those that are not zero
};

// The cones are in the order of their factors, and then come the linear terms' curve and the residuals'
// cones.
struct Space {
  std::vector<int> factor_sizes;
  std::vector<Cone> cones;
  double num_rows = 0;
  bool sigma_is_known = false;
  bool is_saturated = false;  // sigma is unknown, and there are as many fixed and random effects as rows
  bool has_related_levels = false;
  bool residual_has_size = false, has_spare_scale = false;  // as in Residual
  bool is_floor = false;  // whether it is only the part of the space where sigma^2 is at its floor

  int num_parameters() const;
  bool has_curves() const;
  bool has_constraints() const;
  bool is_residual(const Cone& cone) const { return cone.factor == count_of(factor_sizes); }
  int first_residual() const;  // the number of cones that belong to terms
  int end_of_free() const;     // that, and the residuals' free matrices: one for each arm of "us"
  bool has_residual_parameters() const { return first_residual() < count_of(cones); }

  Covariances covariances(const Point& point) const;
  Vector residual_parameters(const Point& point) const;
  // For each cone, S E S' for E in the lower triangle by column: e_i e_i', or `off_diagonal` times
  // e_i e_j' + e_j e_i'. A space with curves or residual parameters needs a Chart instead.
  Directions directions(const std::vector<Matrix>& scalings, double off_diagonal) const;

  // The residuals' parameters are at their start.
  Point multiple_of_identity(double variance) const;
  // The point with the terms' covariances, and if asked that of the residuals, multiplied by a factor.
  Point scaled(Point point, double factor, bool with_residual = false) const;
  double largest_variance(const Point& point) const;  // of the terms
  // Of the residuals, over the strata and the eigenvalues of "us". It is 1 to 1 if they have neither.
  VarianceRange residual_range(const Point& point) const;

  // Whether a stratum has no variance, or "us" is rank deficient.
  bool is_residual_singular(const Point& point) const;
  bool is_at_floor(const Point& point) const;
  // Whether scaling the whole point leaves the criterion as it is, because sigma^2 makes up for it.
  bool is_scale_free(const Point& point) const { return residual_has_size || is_floor || is_at_floor(point); }
  // By cone: a variance below which it is hard to tell from zero at this point.
  std::vector<double> resolutions(const Point& point) const;
};

VarianceRange variance_range(const Cone& cone, const dense::Spectrum& theta);
// Multiplies the covariance that a cone stands for.
void scale_cone(const Cone& cone, dense::Spectrum& theta, double factor);

// One cone's part of Space::directions, through any of its loadings.
Matrix directions_of(const std::vector<Matrix>& loadings, const Matrix& scaling, double off_diagonal);

int rank_of(const dense::Spectrum& spectrum);
// For a curve, the number of parameters that are not on a bound.
int rank_of(const Cone& cone, const dense::Spectrum& theta);

}  // namespace lmmcore
