// What the tests of a Model and of a RemoteModel share.
#pragma once

#include "bindings/calls.h"
#include "inference/variability.h"

namespace lmmcore::bindings {

// For each `block` of the contrasts, which are by given fixed column. The engine must be at the chart's
// point.
std::vector<ContrastDerivatives> contrast_blocks(const Context& context, const Design& design, Engine& engine,
                                                 const Chart& chart, const Matrix& contrasts, Index block,
                                                 const Matrix& combinations);

}  // namespace lmmcore::bindings
