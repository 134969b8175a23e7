// A model's arrays, borrowed from Python. The caller keeps them alive and unchanged while they are in use.
#pragma once

#include "bindings/calls.h"

namespace lmmcore::bindings {

// `dense` has (position, values or None), and `sparse` has (start, codes, values or None).
Columns to_columns(Index num_rows, int num_columns, const py::list& dense, const py::list& sparse);

}  // namespace lmmcore::bindings
