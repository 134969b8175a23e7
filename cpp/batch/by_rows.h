// What a model and its solution come to on the rows.
#pragma once

#include "fit/model.h"

namespace lmmcore {

// The map's columns, weighted.
Matrix on_all_rows(const Context& context, const ColumnMap& map, Index num_rows, const RootWeights& weights);

// y less the fixed and the random effects. The solution must have its modes.
Vector conditional_residuals(const DesignSpec& spec, const double* y, const Solution& solution);

// The mean over the rows of a term's variance, relative to sigma^2. NaN for several levels in a row, if only
// their precision is known.
double mean_variance(const TermSpec& term, Index num_rows, const TermRoot& root);

// The same for the residuals, with their weights.
double mean_residual_variance(const Model& model, const Point& point);

}  // namespace lmmcore
