#include "design/link_products.h"

#include <utility>

#include "linalg/reduce.h"

namespace lmmcore {

void add_link_products(const Context& context, const Layout& layout, const double* values,
                       const BlockMatrix* base, BlockMatrix& matrix) {
  const Links links = layout.links();
  const double tail = layout.pattern.tail_order();
  PerWorker<double> by_row(context, layout.order());
  for_each_item(context, layout.order(), 4 * layout.link_work + tail * tail, [&](Index item, int worker) {
    const int j = static_cast<int>(item);
    const auto [sums, rows, size] = matrix.column(j);
    if (base) {
      std::copy_n(base->column(j).values, size, sums);
    } else {
      std::fill_n(sums, size, 0.0);
    }
    if (j >= layout.first_border()) return;
    if (j >= layout.pattern.tail) return context.kernels->link_products(links, values, j, sums - j);
    double* scattered = by_row[worker];
    context.kernels->link_products(links, values, j, scattered);
    for (int i = 0; i < size; ++i) sums[i] += std::exchange(scattered[rows[i]], 0.0);
  });
}

Matrix link_block_products(const Context& context, const Layout& layout, const double* values,
                           const double* blocks, int width) {
  const Links links = layout.links();
  Matrix sums = Matrix::Zero(width, layout.first_border());
  const double work = 4.0 * static_cast<double>(layout.num_links()) * links.k * width;
  for_each_item(context, width > 0 ? sums.cols() : 0, work, [&](Index j, int) {
    context.kernels->link_block_products(links, values, static_cast<int>(j), blocks, width, &sums(0, j));
  });
  return sums;
}

Buffer<double> block_buffer(const Layout& layout, int width) {
  const Index size = Index{layout.factors[0].num_levels} * layout.leaf_size() * width;
  Buffer<double> blocks(size + kMaxLanes);
  std::fill_n(&blocks[size], kMaxLanes, 0.0);
  return blocks;
}

void to_blocks(const double* from, Index step, Index count, int k, int width, double* blocks) {
  const Index size = Index{k} * width;
  for (Index i = 0; i < count; ++i) {
    for (Index u = 0; u < k; ++u) {
      for (Index j = 0; j < width; ++j) blocks[i * size + u * width + j] = from[(j * k + u) * step + i];
    }
  }
}

}  // namespace lmmcore
