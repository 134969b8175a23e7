// The passes over the rows: one for the design, and one for each response.
#pragma once

#include "design/entries.h"
#include "design/products.h"

namespace lmmcore {

void fill_products(const Context& context, const Design& design, const LevelRuns& runs, Products& products,
                   const OrderedColumns& ordered = {});

// Its steps. The first is Q'W of levels [first, end) for the columns that `entries` holds; `link_of` is
// scratch, by column.
void project_entries(const Design& design, const LevelRuns& runs, const Entries& entries, int first, int end,
                     const double* q, Index ld, int64_t* link_of, Products& products);
// within = -W'QQ'W, but for the dense fixed columns.
void subtract_between(const Context& context, int num_dense, Products& products);
// The dense fixed columns' rows of `within`.
void set_dense_rows(const Matrix& rows, Products& products);

// Least squares on the rows that conditioned the design. Any value near the fixed effects would do.
// It is by given fixed column.
Vector pilot_fit(const Context& context, const Design& design, const double* y);

// The sum of squares that rounding alone would leave in y - X pilot, given the weighted one of y.
double rounding_left(const Design& design, double given_squares, const Vector& pilot);

ResponseProducts reduce_response(const Context& context, const Design& design, const LevelRuns& runs,
                                 const Layout& layout, const double* y, const Vector& pilot,
                                 const OrderedColumns& ordered = {});

// Writes the weighted y - X pilot of the rows in `order` (null: as given), and returns the weighted y'y.
double subtract_pilot(const Context& context, const Design& design, const int32_t* order, const double* y,
                      const Vector& pilot, double* out);

}  // namespace lmmcore
