// Henderson's method III, the fitting of constants. The components enter one by one as fixed effects, those
// with the fewest effects first. With M_i the residual projector once X and i of them are in,
//
//     E y'M_i y = sigma^2 tr M_i + sum over k > i of sigma_k^2 tr(Z_k'M_i Z_k)
//
// and the estimates solve these equations with the observed sums of squares. M_i is the limit of the
// engine's P as the variances of the first i components grow, so no dense n x q or q x q matrix is formed.
// E y'P y has the same form at any variances: the estimates are unbiased however near the limit is.
#pragma once

#include "fit/model.h"
#include "fit/problem.h"

namespace lmmcore {

struct MomentEstimates {
  double variance;  // the residual one
  Point point;      // with negative estimates put at zero
  Matrix raw;       // the variance of each effect as it was estimated, term after term
  int evaluations;
};

// Every cone must be a single variance.
MomentEstimates henderson3(const Model& model, const Problem& problem);

}  // namespace lmmcore
