// With as many fixed and random effects as rows, the criterion may fall all the way to sigma = 0. The
// relative covariances then grow until rounding stops the search, and its report of that place means nothing.
#pragma once

#include "optimize/newton.h"

namespace lmmcore {

bool is_saturated(const Design& design);
// For a design that has the cross-products of the rows, but not their levels.
bool is_saturated(const Design& design, double num_random_effects);

// With a known covariance between levels, a residual variance of zero can be a proper estimate.
bool has_known(const Design& design);

// Whether a search ended on its way to sigma = 0. The engine may be left at another point.
bool runs_away(Engine& engine, const Space& space, const Optimum& optimum);

// If it did, takes it back to where the criterion is accurate. The engine is left at `optimum` either way.
bool hold_runaway(Engine& engine, const Space& space, Optimum& optimum);

}  // namespace lmmcore
