// The residuals' covariance R_ij = s_i s_j C_ij, with an s for each stratum. Its parameters are those of C,
//
//     ar1   C = r^(distance / the least distance), and the parameter is 1 - r
//     cs    the correlation          toep   the partial autocorrelations
//     us    the lower triangle of C by column; C is any covariance
//
// and then, if there are several strata, one for each: s^2, or s where a group's rows differ in stratum.
// No visit or stratum is the reference, so any of their variances may be zero, and R has a size of its own
// that sigma^2 repeats. Only a known sigma fixes the first stratum's s, and the first visit's variance, at 1.
#pragma once

#include "covariance/structure.h"
#include "design/blocks.h"

namespace lmmcore {

class Residual {
 public:
  Residual(const ResidualSpec& spec, const ResidualExtent& extent, bool sigma_is_known);

  // In the order of the parameters: the free matrix of "us", and a curve for all others.
  std::vector<Cone> cones() const;
  Index size() const { return num_own_ + num_scales_; }
  // Whether the parameters can scale all of R.
  bool has_size() const { return !sigma_is_known_ && (kind_ == Kind::us || num_scales_ > 0); }
  // Whether R stays the same as the matrix of "us" grows: the strata can undo it, or sigma is known.
  bool has_spare_scale() const { return kind_ == Kind::us && (sigma_is_known_ || num_scales_ > 0); }

  // For "ar1" and "cs", the correlation at distance 1. For the others, C between all visits.
  Matrix correlations(const Vector& theta) const;
  Vector stratum_variances(const Vector& theta) const;
  // The variance at the first visit and stratum is the product of these powers of parameters.
  struct Power {
    Index parameter;
    double exponent;
  };
  std::vector<Power> first_variance() const;

  // R at given parameters. Matrices are those of one pattern's block.
  class At {
   public:
    At(const Residual& residual, const Vector& theta, bool with_derivatives);

    // Writes C and R.
    void fill(const Pattern& pattern, double* c, double* r) const;
    // A matrix for each parameter.
    void differentiate(const Pattern& pattern, const double* c, double* directions) const;
    // The sum over blocks of slope_ij times the Hessian of R_ij is `curvature` of the sums.
    Index num_sums() const { return values_.size() + theta_.size() * theta_.size(); }
    void add_sums(const Pattern& pattern, const double* c, const double* slope, double* sums) const;
    Matrix curvature(const double* sums) const;

   private:
    double scale(const Pattern& pattern, Index i, Index j) const;
    // Calls visit(parameter, slope) for the terms of the derivative of s_i s_j.
    template <class Visit>
    void for_each_scale_slope(const Pattern& pattern, Index i, Index j, Visit visit) const;
    // The derivative of C_ij, which is c, in one of C's parameters.
    double correlation_slope(const Pattern& pattern, Index i, Index j, double c, Index parameter) const;

    const Residual& residual_;
    Vector theta_, values_;
    Vector scales_;    // by stratum: its parameter, or 1
    Matrix jacobian_;  // of the values
  };

 private:
  enum class Kind { none, ar1, cs, toep, us };
  void set_up_distances(const ResidualExtent& extent);
  void add_scales(int num_strata);
  // Which of the table's values two rows of a group have.
  Index cell(const Pattern& pattern, Index i, Index j) const;
  Vector scales(const Vector& theta) const;

  Kind kind_ = Kind::none;
  bool sigma_is_known_;
  bool has_mixed_groups_ = false;
  Index num_visits_;
  Index num_own_ = 0, num_scales_ = 0;  // the parameters of C, and of the strata
  Index num_fixed_scales_ = 1;          // the strata before those that have a parameter
  double least_distance_ = 1;
  Smooth table_;
  std::shared_ptr<Curve> curve_ = std::make_shared<Curve>();
};

}  // namespace lmmcore
