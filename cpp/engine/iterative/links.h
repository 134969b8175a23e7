// The cross-products between two factors: a sparse matrix with a block for each pair of levels that share a
// row of the data.
#pragma once

#include "design/design.h"
#include "kernels/panel_kernels.h"

namespace lmmcore::iterative {

struct BlockLinks {
  BlockLinks() = default;
  // Room for so many blocks. Memory that is never written costs nothing.
  BlockLinks(int num_rows, int rows_of_block, int columns_of_block, int64_t capacity);

  int block_size() const { return block_rows * block_columns; }
  double num_blocks() const;
  BlockRows rows(Index first, Index count) const { return rows(first, count, values.data()); }
  // The same pattern with other numbers.
  BlockRows rows(Index first, Index count, const double* numbers) const {
    return {count, block_rows, block_columns, &begin[first], &end[first], column.data(), numbers};
  }

  int block_rows = 0, block_columns = 0;
  std::vector<int64_t> begin, end;  // Rows may have gaps between them.
  Buffer<int32_t> column;
  Buffer<double> values;
};

// Z_a'Z_b in the weighted, conditioned columns. `runs` has the data's rows by the levels of a.
BlockLinks link(const Context& context, const Design& design, const Factor& a, const LevelRuns& runs,
                const Factor& b);

BlockLinks transposed(const Context& context, const BlockLinks& links, int num_columns);

}  // namespace lmmcore::iterative
