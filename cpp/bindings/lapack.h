// SciPy's LAPACK, lent to the core.
#pragma once

#include "linalg/context.h"

namespace lmmcore::bindings {

// Null until Python has called lend_lapack. The caller holds the GIL.
const Lapack* lent_lapack();

}  // namespace lmmcore::bindings
