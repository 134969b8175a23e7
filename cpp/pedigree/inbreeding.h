// Inbreeding coefficients without the relationship matrix A = L D L'.
//
// L^-1 is I less 1/2 for each known parent, and D_i = 1 - sum over the known parents of (1 + F_parent) / 4.
// F_i is half the relationship of i's parents. One column of A therefore serves all offspring of a parent,
// and it takes one pass up that parent's ancestors and one down those of its mates (the indirect method of
// Sargolzaei, Iwaisaki and Colleau, 2005).
#pragma once

#include <cstdint>

#include "linalg/context.h"

namespace lmmcore {

// Parents are positions below `size`, in any order, or -1 if unknown. Writes F to `coefficients` and D to
// `variances`. Throws if an individual is its own ancestor.
void inbreeding(const Context& context, int32_t size, const int32_t* mothers, const int32_t* fathers,
                double* coefficients, double* variances);

}  // namespace lmmcore
