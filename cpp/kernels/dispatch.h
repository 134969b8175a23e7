#pragma once

#include <vector>

#include "kernels/kernels.h"

namespace lmmcore {

// The kernels that this processor can run, the fastest first and the portable one last.
const std::vector<const Kernels*>& available_kernels();

}  // namespace lmmcore
