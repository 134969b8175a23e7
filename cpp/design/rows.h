// The rows, as they are given and as runs of whole levels of the leaf factor.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "design/spec.h"
#include "linalg/buffer.h"
#include "linalg/context.h"

namespace lmmcore {

class OrderedColumns;

// Rows order[first], ..., order[first + count - 1]; without an order, rows first, first + 1, ...
struct Span {
  Index first, count;
  const int32_t* order = nullptr;
  const OrderedColumns* copies = nullptr;  // in that order

  Index row(Index i) const { return order ? order[first + i] : first + i; }
  void store(const double* values, double* column) const {
    for (Index i = 0; i < count; ++i) column[row(i)] = values[i];
  }
  template <class T>
  void load(const T* column, T* out) const {
    if (!column) {
      std::fill_n(out, count, T{1});
    } else if (!order) {
      std::copy_n(column + first, count, out);
    } else {
      for (Index i = 0; i < count; ++i) out[i] = column[order[first + i]];
    }
  }
  // Several columns, `ld` apart.
  void load(std::span<const double* const> columns, double* out, Index ld) const;
};

// Rows that are read together fit in the cache, unless one level alone has more.
constexpr Index kSpanRows = 248;

// Spans in the given order: all rows, or about `sample` of them spread evenly.
std::vector<Span> all_spans(Index num_rows);
std::vector<Span> sample_spans(Index num_rows, Index sample);

// `all` has each group together. The spans keep them whole. Without codes, each row is a group.
std::vector<Span> spans_of_groups(const int32_t* codes, const Span& all);

// Refuses a code outside [low, end).
void check_codes(const int32_t* codes, Index num_rows, int low, int end);

// The square roots of the weights.
class RootWeights {
 public:
  RootWeights(const Context& context, Index num_rows, const double* weights);
  bool empty() const { return values_.size() == 0; }
  double sum_of_logs() const { return sum_of_logs_; }  // of the weights themselves
  const double* data() const { return values_.data(); }
  double operator[](Index row) const { return empty() ? 1 : values_[row]; }
  // Multiplies `width` columns by them. `scratch` holds a column.
  void apply(const Span& span, double* columns, Index ld, Index width, double* scratch) const;

 private:
  Buffer<double> values_;
  double sum_of_logs_ = 0;
};

class LevelRuns {
 public:
  // Without codes, consecutive rows are grouped into levels that mean nothing.
  // A level's rows are ascending, or as they come in `given_order`.
  LevelRuns(Index num_rows, const int32_t* codes, int num_levels, const int32_t* given_order = nullptr);

  // `all` has each group together. Levels of whole groups, which mean nothing else.
  LevelRuns(const int32_t* groups, const Span& all);

  Span all() const { return {0, level_start_.back(), order_.data()}; }
  int num_levels() const { return count_of(level_start_) - 1; }
  int num_runs() const { return count_of(run_start_) - 1; }
  int first_level(int run) const { return run_start_[run]; }
  const int64_t* level_start() const { return level_start_.data(); }
  Span span(int run) const {
    const Index first = level_start_[run_start_[run]];
    return {first, level_start_[run_start_[run + 1]] - first, order_.data()};
  }
  // The height of a buffer that holds any run, with the padding that the kernels read.
  Index buffer_rows() const { return round_up(longest_, kMaxLanes) + 2 * kMaxLanes; }

 private:
  void join_levels();

  Buffer<int32_t> order_;  // empty if the rows are in order already
  std::vector<int64_t> level_start_;
  std::vector<int> run_start_;
  Index longest_ = 0;
};

// Copies of columns in the order of shuffled rows. Reading such rows waits for memory at every number, in
// every pass, whereas one column at a time is mostly copied within the cache.
class OrderedColumns {
 public:
  OrderedColumns() = default;
  // Copies only what gains by it. The columns must outlive this.
  OrderedColumns(const Context& context, const Span& all, const std::vector<const double*>& columns);

  // Null if the column has no copy.
  const double* of(const double* column) const;
  Span reading(Span span) const { return {span.first, span.count, span.order, this}; }

 private:
  std::vector<const double*> given_;
  std::vector<Buffer<double>> copies_;
};

}  // namespace lmmcore
