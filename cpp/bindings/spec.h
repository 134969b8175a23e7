// A model's arrays, borrowed from Python. The caller keeps them alive and unchanged while they are in use.
#pragma once

#include "bindings/calls.h"

namespace lmmcore::bindings {

// From a lmmcore.core.Columns.
ResidualSpec to_residual(py::handle given, Index num_rows);
// From a square array, or a SciPy CSR matrix with sorted indices.
SparseRows to_sparse_rows(py::handle matrix);
// From Entries. Null for one entry a row.
const int64_t* to_starts(py::handle entries, Index num_rows);
Columns to_columns(py::handle given, Index num_rows);
// From one whose columns are all dense.
std::vector<const double*> to_dense_columns(py::handle given, Index num_rows);

}  // namespace lmmcore::bindings
