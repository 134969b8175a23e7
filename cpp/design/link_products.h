// Sums over the leaf's levels of products with their link columns.
#pragma once

#include "design/layout.h"
#include "linalg/block_matrix.h"

namespace lmmcore {

// matrix = base (null: zero) + the products of the links' `values` with one another.
void add_link_products(const Context& context, const Layout& layout, const double* values,
                       const BlockMatrix* base, BlockMatrix& matrix);

// The products of the links with each level's k x width block: width rows, and a column per link column.
Matrix link_block_products(const Context& context, const Layout& layout, const double* values,
                           const double* blocks, int width);

// Room for a k x width block for each level.
Buffer<double> block_buffer(const Layout& layout, int width);

// Copies `count` levels of `width` columns, entry (u, j) of level i at from[(j * k + u) * step + i],
// to one k x width block after another.
void to_blocks(const double* from, Index step, Index count, int k, int width, double* blocks);

}  // namespace lmmcore
