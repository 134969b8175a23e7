// How large the random effects are, and how well the data determine them.
#pragma once

#include "fit/model.h"

namespace lmmcore {

// The largest ratio, over the rows, of the random effects' variance to the residual's at weight 1.
double largest_ratio(const Context& context, const Design& design, const std::vector<TermRoot>& roots);

// By term, with a row for each level, at the engine's last evaluation.
std::vector<Matrix> conditional_modes(const Context& context, const Model& model, Solver& engine,
                                      const std::vector<TermRoot>& roots);

// Var(b | y) / sigma^2 of terms on one factor, at known fixed effects: a column vec(block) for each level.
Matrix conditional_covariances(const Context& context, const Model& model, const std::vector<TermRoot>& roots,
                               const Point& point, const std::vector<int>& terms);

}  // namespace lmmcore
