#include <optional>

#include "design/entries.h"
#include "design/link_products.h"
#include "design/row_passes.h"
#include "linalg/dense.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

Buffer<double> level_array(const Layout& layout, Index width) {
  Buffer<double> array(width * layout.leaf_size() * layout.stride());
  for (Index start = 0; start < array.size(); start += layout.stride()) {
    std::fill(&array[start] + layout.factors[0].num_levels, &array[start] + layout.stride(), 0.0);
  }
  return array;
}

double short_dot(const double* a, const double* b, Index first, Index end) {
  double sum = a[first] * b[first];
  while (++first < end) sum += a[first] * b[first];
  return sum;
}

// Factorises each level. Returns the dense fixed columns' rows of W'(I - QQ')W, from their residuals.
Matrix factor_levels(const Context& context, const Design& design, const LevelRuns& runs,
                     const OrderedColumns& ordered, Products& products) {
  const Layout& layout = products.layout;
  const ColumnMap &leaf = design.factors()[0].conditioned, &fixed = design.dense_fixed();
  const int k = leaf.width(), p = fixed.width();
  const Index ld = runs.buffer_rows(), stride = layout.stride();
  const Index width = k + p + std::max({4, leaf.scratch_columns(), fixed.scratch_columns()});
  PerWorker<double> buffers(context, ld * width + (2 * k + p) * kSpanRows);
  PerWorker<int64_t> link_of(context, layout.first_border());
  std::vector<std::optional<Entries>> loaded(context.threads);

  const double work = static_cast<double>(design.num_rows()) * (k + p) * (k + p + 8 * layout.usual_slots + 8);
  const Vector sums = sum_over(
      context, runs.num_runs(), work, Index{p} * layout.order(), [&](Index item, int worker, double* sum) {
        const int run = static_cast<int>(item), first = runs.first_level(run),
                  end = runs.first_level(run + 1);
        const Span span = ordered.reading(runs.span(run));
        double *q = buffers[worker], *x = q + k * ld, *scratch = x + p * ld;
        leaf.apply(context, span, design.weights(), q, ld, scratch);
        fixed.apply(context, span, design.weights(), x, ld, scratch);
        double* projections = products.border.data() + Index{layout.num_border - p} * k * stride + first;
        context.kernels->factor_levels({k, p, end - first, runs.level_start() + first, q, ld,
                                        products.root.data() + first, projections, stride, q + ld * width});
        context.kernels->cross(
            {span.count, x, ld, p, x, ld, p, sum + Index{layout.order() - p} * p, p, true});
        if (layout.num_slots == 0) return;

        Entries& entries = loaded[worker] ? *loaded[worker] : loaded[worker].emplace(design, layout, ld);
        entries.load(context, span);
        project_entries(design, runs, entries, first, end, q, ld, link_of[worker], products);
        for (int slot = 0; slot < entries.num_slots(); ++slot) {
          entries.add_products(context, slot, span.count, x, p, sum);
        }
      });
  return ConstMatrixView(sums.data(), p, layout.order());
}

// within += W'W, but for the dense fixed columns.
void add_raw_products(const Context& context, const Design& design, Products& products) {
  Entries entries(design, products.layout, kSpanRows);
  for (const Span& span : all_spans(design.num_rows())) {
    if (span.first % (256 * kSpanRows) == 0) context.poll();
    entries.load(context, span);
    entries.add_squares(context, span.count, 0, nullptr, products.within);
  }
}

}  // namespace

Products::Products(const Layout& given, int num_spare)
    : layout(given),
      root(level_array(layout, layout.leaf_size())),
      border(level_array(layout, layout.num_border + num_spare)),
      links(layout.num_links() * layout.leaf_size()),
      within(layout.pattern, BlockMatrix::Tail::packed) {}

void project_entries(const Design& design, const LevelRuns& runs, const Entries& entries, int first, int end,
                     const double* q, Index ld, int64_t* link_of, Products& products) {
  const Layout& layout = products.layout;
  const int k = layout.leaf_size(), first_border = layout.first_border(), num_slots = entries.num_slots();
  const Index stride = layout.stride();
  const int64_t* starts = runs.level_start();
  for (Index row = 0; row < Index{k} * (layout.num_border - design.dense_fixed().width()); ++row) {
    std::fill_n(products.border.data() + row * stride + first, end - first, 0.0);
  }
  for (int level = first; level < end; ++level) {
    for (int64_t e = first_border ? layout.level_start[level] : 0;
         first_border && e < layout.level_start[level + 1]; ++e) {
      link_of[layout.link_column[e]] = e;
      for (int u = 0; u < k; ++u) products.links[e * k + u] = 0;
    }
    for (int slot = 0; slot < num_slots; ++slot) {
      const int32_t* columns = entries.columns(slot);
      const double* values = entries.values(slot);
      for (Index i = starts[level] - starts[first]; i < starts[level + 1] - starts[first]; ++i) {
        const int column = columns[i];
        const Index from = i, level_end = starts[level + 1] - starts[first];
        while (i + 1 < level_end && columns[i + 1] == column) ++i;
        if (column < 0) continue;
        const bool is_link = column < first_border;
        double* sum = is_link ? &products.links[link_of[column] * k]
                              : &products.border[Index{column - first_border} * k * stride + level];
        for (int u = 0; u < k; ++u)
          sum[is_link ? u : u * stride] += short_dot(q + u * ld, values, from, i + 1);
      }
    }
  }
}

void subtract_between(const Context& context, int num_dense, Products& products) {
  const Layout& layout = products.layout;
  const int k = layout.leaf_size(), width = layout.num_border - num_dense,
            first_border = layout.first_border();
  add_link_products(context, layout, products.links.data(), nullptr, products.within);
  Matrix sums(width, first_border + width);
  if (first_border > 0 && width > 0) {
    Buffer<double> blocks = block_buffer(layout, width);
    to_blocks(products.border.data(), layout.stride(), layout.factors[0].num_levels, k, width, blocks.data());
    sums.leftCols(first_border) =
        link_block_products(context, layout, products.links.data(), blocks.data(), width);
  }
  const ConstMatrixView border(products.border.data(), k * layout.stride(), width);
  dense::transpose_times(context, border, border, sums.data() + Index{first_border} * width);
  for (int j = 0; j < first_border + width; ++j) {
    const auto [values, rows, size] = products.within.column(j);
    const int count = std::min(width, size - num_dense);
    VectorView(values + size - num_dense - count, count) = sums.col(j).tail(count);
    VectorView(values, size) *= -1;
  }
}

void set_dense_rows(const Matrix& dense_rows, Products& products) {
  for (int j = 0; j < products.layout.order(); ++j) {
    const auto [values, rows, size] = products.within.column(j);
    const Index count = std::min<Index>(dense_rows.rows(), size);
    VectorView(values + size - count, count) = dense_rows.col(j).tail(count);
  }
}

void fill_products(const Context& context, const Design& design, const LevelRuns& runs, Products& products,
                   const OrderedColumns& ordered) {
  const Layout& layout = products.layout;
  const Matrix dense_rows = factor_levels(context, design, runs, ordered, products);
  const int num_dense = design.dense_fixed().width();
  if (num_dense < layout.order()) {
    subtract_between(context, num_dense, products);
    add_raw_products(context, design, products);
  }
  set_dense_rows(dense_rows, products);
}

}  // namespace lmmcore
