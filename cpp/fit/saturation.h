// What happens as a residual variance goes to zero.
//
// If the random effects leave the covariance of y positive definite there, zero is an estimate like any
// other. If not, the criterion may fall all the way, and the search runs away: the other variances grow
// beside that one until rounding stops it, and its report of that place means nothing.
#pragma once

#include "fit/search.h"

namespace lmmcore {

bool can_run_away(const Space& space);

// Whether a search ended on such a way. The engine may be left at another point.
bool runs_away(Engine& engine, const Space& space, const Optimum& optimum);

// If it did, or if a variance of the residuals is below `rounding`, takes it back to where the criterion is
// accurate. The engine is left at `optimum` either way.
bool hold_runaway(Solver& engine, const Space& space, Optimum& optimum, double rounding = 0);

// Whether a search stalled because the effects fit the response exactly. The engine is left at `optimum`.
bool fits_exactly(Solver& engine, const Space& space, const Optimum& optimum);

// Whether the terms alone make the covariance of y positive definite. The engine may be left at another
// point.
bool has_proper_floor(Solver& engine, const Space& space);

// Searches the floor of sigma^2, if the model has a proper likelihood there, and keeps the better optimum.
// The engine is left at that.
void search_floor(const Context& context, Solver& engine, const Criterion& criterion, const Space& space,
                  const Settings& settings, bool with_all_starts, Search& search);

}  // namespace lmmcore
