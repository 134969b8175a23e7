// The passes over the rows: one for the design, and one for each response.
#pragma once

#include "design/design.h"

namespace lmmcore {

void fill_products(const Context& context, const Design& design, Products& products);

// Least squares on the rows that conditioned the design. Any value near the fixed effects would do.
Vector pilot_fit(const Context& context, const Design& design, const double* y);

// For a marginal design, `projections` is the weighted y less its pilot fit, in the order of the blocks.
ResponseProducts reduce_response(const Context& context, const Design& design, const double* y, Vector pilot);

}  // namespace lmmcore
