// The Lasso on a quadratic, and the worst signs for its confidence set. Matrices are symmetric and whole.
#pragma once

#include "linalg/context.h"

namespace lmmcore {

// For each of `count` scales t, in order, the minimiser of
//   (b - centre)' precision (b - centre) + 2 t sum of weights[j] |b[j]|
// goes to the next `size` entries of `path`. The precision is positive definite.
void lasso_path(const Context& context, Index size, const double* precision, const double* centre,
                const double* weights, Index count, const double* scales, double* path);

// The largest d' matrix d over d in {-1, 1}^size, by enumeration. The time is proportional to 2^size.
double largest_signed_form(const Context& context, int size, const double* matrix);

}  // namespace lmmcore
