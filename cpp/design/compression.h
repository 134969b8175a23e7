// Fewer weighted rows with the same cross-products.
//
// The rows of a cell share their levels of every grouping. `Local` columns are those that enter the model
// once for each level: random slopes, and the values of sparse fixed columns. An orthogonal transformation
// turns a cell's weighted rows into its mean, at most one row for each local column, and rows that are zero
// in the local columns and in a column of ones. The last kind belongs to no cell and is pooled. The others
// are turned once more, into rows of equal weight around the mean, so the result can be read as data:
// ones stay ones, and a column keeps its location and its spread.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/context.h"
#include "linalg/types.h"

namespace lmmcore {

// The local columns come first. Every cell in [0, num_cells) occurs.
struct CellRows {
  Index num_rows;
  const int32_t* cells;
  int num_cells;
  std::vector<double*> columns;
  int num_local;
  double* weights;
};

// Overwrites each cell's first rows, and gives the others weight 0. Returns the upper triangular R whose
// R'R is the pooled rows' cross-products, in the columns that are not local.
Matrix compress_rows(const Context& context, const CellRows& rows);

}  // namespace lmmcore
