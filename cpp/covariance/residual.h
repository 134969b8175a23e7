// The residuals' covariance R_ij = s_i s_j C_ij. Its parameters are those of C, and then log s for each
// stratum but the first. Without a correlation they are s^2 instead, in which R is linear.
//
//     ar1   C = r^(distance / the least distance), and the parameter is 1 - r
//     cs    the correlation          toep   the partial autocorrelations
//     us    the lower triangle of C by column, without its first entry, which is 1
#pragma once

#include "covariance/curve.h"
#include "design/blocks.h"

namespace lmmcore {

class Residual {
 public:
  Residual(const ResidualSpec& spec, const ResidualExtent& extent);

  const std::shared_ptr<Curve>& curve() const { return curve_; }

  // For "ar1" and "cs", the correlation at distance 1. For the others, C between all visits.
  Matrix correlations(const Vector& theta) const;
  Vector scales(const Vector& theta) const;

  // R at given parameters. Matrices are those of one pattern's block.
  class At {
   public:
    At(const Residual& residual, const Vector& theta, bool with_derivatives);

    bool is_feasible(const Context& context) const;
    void fill(const Pattern& pattern, double* r) const;
    // A matrix for each parameter, from `fill`'s result.
    void differentiate(const Pattern& pattern, const double* r, double* directions) const;
    // The sum over blocks of slope_ij times the Hessian of R_ij is `curvature` of the sums.
    Index num_sums() const { return values_.size() + theta_.size() * theta_.size(); }
    void add_sums(const Pattern& pattern, const double* r, const double* directions, const double* slope,
                  double* sums) const;
    Matrix curvature(const double* sums) const;

   private:
    double scale(const Pattern& pattern, Index i, Index j) const;

    const Residual& residual_;
    Vector theta_, scales_, values_;
    Matrix jacobian_;  // of the values
  };

 private:
  enum class Kind { none, ar1, cs, toep, us };
  void set_up_distances(const ResidualExtent& extent);
  // Which of the table's values two rows of a group have.
  Index cell(const Pattern& pattern, Index i, Index j) const;

  Kind kind_ = Kind::none;
  Index num_visits_, num_own_ = 0;  // the parameters of C
  double least_distance_ = 1;
  Smooth table_;
  std::shared_ptr<Curve> curve_ = std::make_shared<Curve>();
};

}  // namespace lmmcore
