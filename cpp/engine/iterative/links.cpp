#include "engine/iterative/links.h"

#include <utility>

#include "linalg/reduce.h"

namespace lmmcore::iterative {
namespace {

constexpr double kWorkPerLink = 20;

// A factor's weighted, conditioned columns on a span of rows.
class FactorRows {
 public:
  FactorRows(const Factor& factor, Index ld)
      : factor_(factor), ld_(ld), values_(ld * (factor.size() + factor.conditioned.scratch_columns())) {}

  void load(const Context& context, const Span& span, const RootWeights& weights) {
    factor_.conditioned.apply(context, span, weights, values_.data(), ld_, &values_[factor_.size() * ld_]);
  }
  const double* column(int effect) const { return &values_[effect * ld_]; }

 private:
  const Factor& factor_;
  Index ld_;
  Buffer<double> values_;
};

}  // namespace

BlockLinks::BlockLinks(int num_rows, int rows_of_block, int columns_of_block, int64_t capacity)
    : block_rows(rows_of_block),
      block_columns(columns_of_block),
      begin(num_rows),
      end(num_rows),
      column(capacity),
      values(capacity * block_size()) {}

double BlockLinks::num_blocks() const {
  int64_t count = 0;
  for (std::size_t row = 0; row < begin.size(); ++row) count += end[row] - begin[row];
  return static_cast<double>(count);
}

// A task has no more blocks than rows of the data, so it writes from its own first row on.
BlockLinks link(const Context& context, const Design& design, const Factor& a, const LevelRuns& runs,
                const Factor& b) {
  constexpr int kMostTasks = 16;
  BlockLinks links(a.num_levels, a.size(), b.size(), design.num_rows());
  const int size = links.block_size();
  const int num_tasks =
      num_tasks_for(kWorkPerLink * design.num_rows(), std::min(runs.num_runs(), kMostTasks));
  const Index ld = runs.buffer_rows();
  const int64_t* level_start = runs.level_start();
  parallel_for(context, num_tasks, [&](int task, int) {
    FactorRows left(a, ld), right(b, ld);
    Buffer<int32_t> codes(ld), places(ld), place_of(b.num_levels, -1);
    const int first_run = static_cast<int>(split_at(runs.num_runs(), task, num_tasks));
    auto next = static_cast<int32_t>(runs.span(first_run).first);
    for (int run = first_run; run < split_at(runs.num_runs(), task + 1, num_tasks); ++run) {
      const Span span = runs.span(run);
      span.load(b.codes, codes.data());
      const Index first_new = next;
      for (int level = runs.first_level(run); level < runs.first_level(run + 1); ++level) {
        const int32_t begin = next;
        // Without a branch, which could not be predicted.
        for (Index i = level_start[level] - span.first, end = level_start[level + 1] - span.first; i < end;
             ++i) {
          const int32_t code = codes[i], seen = place_of[code], is_new = seen < begin;
          links.column[next] = code;
          places[i] = place_of[code] = seen + is_new * (next - seen);
          next += is_new;
        }
        links.begin[level] = begin;
        links.end[level] = next;
      }
      left.load(context, span, design.weights());
      right.load(context, span, design.weights());
      std::fill_n(&links.values[first_new * size], (next - first_new) * size, 0.0);
      for (int entry = 0; entry < size; ++entry) {
        const double *u = left.column(entry / b.size()), *v = right.column(entry % b.size());
        double* sums = &links.values[entry];
        for (Index i = 0; i < span.count; ++i) sums[Index{places[i]} * size] += u[i] * v[i];
      }
    }
  });
  return links;
}

// A counting sort, whose result does not depend on how the rows are shared out.
BlockLinks transposed(const Context& context, const BlockLinks& links, int num_columns) {
  constexpr int kMostTasks = 8;
  const double num_blocks = links.num_blocks();
  const int num_rows = count_of(links.begin), size = links.block_size();
  const int num_tasks = context.workers(num_tasks_for(kWorkPerLink * num_blocks, kMostTasks));
  const auto for_each_block = [&](int task, auto visit) {
    for (Index row = split_at(num_rows, task, num_tasks), last = split_at(num_rows, task + 1, num_tasks);
         row < last; ++row) {
      for (int64_t e = links.begin[row], end = links.end[row]; e < end; ++e) visit(row, e);
    }
  };
  std::vector<std::vector<int32_t>> next(num_tasks, std::vector<int32_t>(num_columns));
  parallel_for(context, num_tasks, [&](int task, int) {
    int32_t* counts = next[task].data();
    for_each_block(task, [&](Index, int64_t e) { ++counts[links.column[e]]; });
  });
  BlockLinks result(num_columns, links.block_columns, links.block_rows, static_cast<int64_t>(num_blocks));
  for (int32_t column = 0, place = 0; column < num_columns; ++column) {
    result.begin[column] = place;
    for (std::vector<int32_t>& own : next) place += std::exchange(own[column], place);
    result.end[column] = place;
  }
  parallel_for(context, num_tasks, [&](int task, int) {
    // Each write starts in another cache line, which is asked for some blocks ahead.
    constexpr int64_t kAhead = 16;
    int32_t* places = next[task].data();
    for_each_block(task, [&](Index row, int64_t e) {
      if (e + kAhead < links.end[row]) {
        const Index later = places[links.column[e + kAhead]];
        prefetch(&result.column[later]);
        prefetch(&result.values[later * size]);
      }
      const Index place = places[links.column[e]]++;
      result.column[place] = static_cast<int32_t>(row);
      const double* from = &links.values[e * size];
      double* to = &result.values[place * size];
      if (size == 1) return void(*to = *from);
      for (int u = 0; u < links.block_rows; ++u) {
        for (int v = 0; v < links.block_columns; ++v) to[v * links.block_rows + u] = *from++;
      }
    });
  });
  return result;
}

}  // namespace lmmcore::iterative
