// The search of Three Step Minimization (Ferreira, Ferreira, Nunes and Mexia). With the fixed effects and
// the total variance profiled out, the criterion depends on the components' shares of that total alone.
// They lie in a simplex, so no start is needed.
//
// A share of zero is evaluated like any other. The residual's is left out: the criterion has no value there.
#pragma once

#include "optimize/steps.h"

namespace lmmcore {

// The best point of the paper's grid (29), or of an adaptive one with more than two cones or where that
// grid would cost too much. Every cone must be a single variance. Adds to `evaluations`.
Point search_simplex(Engine& engine, const Space& space, const Observer& observe, int& evaluations);

}  // namespace lmmcore
