// The products of the whitened rows. Only the dense columns are whitened: a product with a sparse column w is
// (L^-T x)'w, and those of two sparse columns come from R^-1 itself.
#include <optional>

#include "design/row_passes.h"
#include "engine/residual/equations.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

// within += W'R^-1 W, where R^-1 is tridiagonal.
void add_banded_squares(const Context& context, RunColumns& columns, ResidualRoot& root, Buffer<double>& room,
                        BlockMatrix& within) {
  const Index count = columns.span.count, width = columns.num_banded_probes();
  const ColumnBlock probes{room.reserve(count * (width + 1)), count, width};
  columns.fill_banded_probes(probes);
  root.solve(probes);
  double* band = probes[width];
  for (Index lag = 0; lag < std::min<Index>(width, 2); ++lag) {
    for (Index c = 0; c < width; ++c) {
      for (Index i = c + lag; i < count; i += width) band[i] = probes[c][i];
    }
    columns.entries.add_squares(context, count, lag, band, within);
  }
}

void add_group_squares(const Context&, RunColumns& columns, ResidualRoot& root, Buffer<double>& room,
                       BlockMatrix& within) {
  const Index count = columns.span.count, num_probes = columns.find_group_columns(root.rows());
  for (Index from = 0; from < num_probes; from += RunColumns::kProbesAtOnce) {
    const Index width = std::min(RunColumns::kProbesAtOnce, num_probes - from);
    const ColumnBlock probes{room.reserve(count * width), count, width};
    columns.fill_group_probes(from, probes);
    root.solve(probes);
    columns.for_each_group(from, width, [&](Index first, Index end, const int32_t* partners, Index own) {
      for (int slot = 0; slot < columns.entries.num_slots(); ++slot) {
        const int32_t* rows = columns.entries.columns(slot);
        for (Index c = 0; c < own; ++c) {
          double sum = 0;
          for (Index i = first; i < end; ++i) {
            sum += columns.entries.values(slot)[i] * probes[c][i];
            if (i + 1 < end && rows[i + 1] == rows[i]) continue;
            if (rows[i] >= partners[c]) within.at(rows[i], partners[c]) += sum;
            sum = 0;
          }
        }
      }
    });
  }
}

}  // namespace

ResidualDeterminant refill(const Context& context, const Design& design, const ResidualEquations& equations,
                           const Residual::At& at, const PilotedResponse& y, Products& products,
                           ResponseProducts& response) {
  const Layout& layout = equations.layout;
  const LevelRuns& runs = equations.runs;
  const ResidualSpec& spec = design.spec().residual;
  const int k = layout.leaf_size(), p = design.dense_fixed().width(), width = p + 1;
  const Index order = layout.order(), stride = layout.stride(), size = width * (order + 1);
  struct Worker {
    RunColumns columns;
    std::unique_ptr<ResidualRoot> root;
  };
  std::vector<std::optional<Worker>> workers(context.threads);
  const auto worker_of = [&](int number) -> Worker& {
    if (!workers[number])
      workers[number].emplace(
          Worker{{context, design, equations, y}, ResidualRoot::make({context, spec, at, false})});
    return *workers[number];
  };
  PerWorker<int64_t> link_of(context, layout.first_border());
  PerWorker<double> scratch(context, (2 * k + width) * kSpanRows);

  // The products of the residuals of [X y] with every column and y, and then log|R|, what cancelled, and the
  // runs that failed.
  const double work = pass_work(design, equations, at.residual(), 1);
  const Vector sums =
      sum_over(context, runs.num_runs(), work, size + 3, [&](Index run, int number, double* sum) {
        auto& [columns, root] = worker_of(number);
        columns.load(static_cast<int>(run));
        if (!root->load(columns.span)) return void(sum[size + 2] += 1);
        sum[size] += root->log_det();
        sum[size + 1] += root->cancelled();
        const ColumnBlock all = columns.dense();
        const Index count = columns.span.count, ld = all.ld;
        const int first = columns.first_level;
        root->apply(ResidualMap::whiten, all);
        context.kernels->factor_levels(
            {k, width, columns.num_levels, runs.level_start() + first, all.data, ld,
             products.root.data() + first,
             products.border.data() + Index{layout.num_border - p} * k * stride + first, stride,
             scratch[number]});
        context.kernels->cross(
            {count, all[k], ld, width, all[k], ld, width, sum + (order - p) * width, width, true});
        if (layout.num_slots == 0) return;
        root->apply(ResidualMap::whiten_transposed, all);
        if (equations.has_leaf || layout.num_links() > 0) {
          project_entries(design, runs, columns.entries, first, first + columns.num_levels, all.data, ld,
                          link_of[number], products);
        }
        for (int slot = 0; slot < columns.entries.num_slots(); ++slot)
          columns.entries.add_products(context, slot, count, all[k], width, sum);
      });
  if (sums[size + 2] > 0) return {kInfinity, 0};

  if (p < order) {
    subtract_between(context, p, products);
    auto& [columns, root] = worker_of(0);
    const bool is_banded = at.residual().correlation().is_markov || !spec.groups;
    Buffer<double> room;
    for (int run = 0; run < runs.num_runs(); ++run) {
      if (run % 256 == 255) context.poll();
      columns.load_entries(run);
      root->load(columns.span);
      (is_banded ? add_banded_squares : add_group_squares)(context, columns, *root, room, products.within);
    }
  }
  const ConstMatrixView dense_rows(sums.data(), width, order + 1);
  set_dense_rows(dense_rows.topLeftCorner(p, order), products);
  std::copy_n(products.border.data() + layout.num_border * k * stride, k * stride,
              response.projections.data());
  response.within = dense_rows.row(p).head(order);
  response.sum_of_squares = dense_rows(p, order);
  return {sums[size], sums[size + 1]};
}

void widen_residuals(double multiple, Products& products, ResponseProducts& response) {
  for (int j = 0; j < products.layout.order(); ++j)
    VectorView(products.within.column(j).values, products.within.column(j).size) /= multiple;
  response.within /= multiple;
  response.sum_of_squares /= multiple;
}

}  // namespace lmmcore
