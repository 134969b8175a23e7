// Many fits that share a design: one for each response, or for each resample of the clusters.
#pragma once

#include "batch/each_fit.h"
#include "inference/tester.h"

namespace lmmcore {

// What to find of each fit besides its estimates.
struct Extras {
  std::optional<Degrees> degrees = {};  // without them, nothing is tested
  std::vector<Hypothesis> hypotheses = {};
  bool ratio = false, variances = false, vcov = false, modes = false, residuals = false;
};

// A column or an entry for each fit, with NaN where there is no value. What was not asked for has no rows.
struct Batch {
  Matrix coef, se, df;
  Matrix covariances;  // the entries of each term's relative covariance, then the residuals' parameters
  Vector sigma, criterion;
  Vector ratio;  // see largest_ratio
  // By hypothesis: its first row less its value, with a standard error; F, and the denominator's degrees.
  Matrix estimate, estimate_se, f, df_den;
  Matrix variances;  // the means over the rows, relative to sigma^2: of each term, and then of the residuals
  Matrix vcov, residuals;
  Matrix modes;  // term after term, and level after level, of all that a known covariance has
  Eigen::VectorXi status, singular, nobs;
};

// `responses` has a column for each, and so has `weights` (null: ones), which multiply the model's own. A
// response of NaN, or a weight that is not positive, leaves a row out for that response alone.
Batch fit_many(const Context& context, const Model& model, const double* responses, const double* weights,
               Index count, const Request& request, const Extras& extras);

// Resample j has the clusters draws(., j), of those that `clusters` codes. A grouping that is nested in the
// clusters gets new levels in each draw. The residuals' groups must be nested in them.
Batch fit_resamples(const Context& context, const Model& model, const double* y, const int32_t* clusters,
                    int num_clusters, const Eigen::MatrixXi& draws, const Request& request);

}  // namespace lmmcore
