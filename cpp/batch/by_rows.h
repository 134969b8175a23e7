// What a solution comes to on the rows of its model.
#pragma once

#include "fit/model.h"

namespace lmmcore {

// y less the fixed and the random effects. The solution must have its modes.
Vector conditional_residuals(const DesignSpec& spec, const double* y, const Solution& solution);

// The mean over the rows of a term's variance z'Dz, relative to sigma^2. Each row's is multiplied by its
// entry of `multiples` (null: ones).
double mean_variance(const TermSpec& term, Index num_rows, const TermRoot& root, const double* multiples);

// The same for the residuals, with their weights.
double mean_residual_variance(const Model& model, const Point& point);

}  // namespace lmmcore
