// Which terms have parameters that could take other values and fit as well.
#pragma once

#include "fit/model.h"

namespace lmmcore {

// `is_confounded` is by cone. The residuals count as one term after the last.
std::vector<int> unidentified_terms(const Parameters& parameters, int num_terms,
                                    const std::vector<bool>& is_confounded);

// Refuses a term that has as many effects as the data has rows, unless the design identifies it.
void require_room_for_residual(const Context& context, const Model& model);

}  // namespace lmmcore
