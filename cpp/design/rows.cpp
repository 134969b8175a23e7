#include "design/rows.h"

#include <cmath>
#include <cstring>
#include <numeric>

#include "linalg/memory.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

constexpr Index kLineRows = 8;  // of a cache line

// Whether most rows of a span lie on a cache line of their own.
bool is_scattered(const Span& all) {
  std::vector<Index> lines;
  for (Index i = 0; i < kSpanRows; ++i) lines.push_back(all.row(all.count / 2 + i) / kLineRows);
  std::ranges::sort(lines);
  return std::unique(lines.begin(), lines.end()) - lines.begin() > kSpanRows / 2;
}

// Counting, unlike stopping at the first, is done in vectors.
bool is_ascending(const int32_t* codes, Index num_rows) {
  constexpr Index kAtOnce = 4096;
  for (Index first = 1; first < num_rows; first += kAtOnce) {
    int descents = 0;
    for (Index row = first; row < std::min(first + kAtOnce, num_rows); ++row)
      descents += codes[row] < codes[row - 1];
    if (descents > 0) return false;
  }
  return true;
}

}  // namespace

// Several columns that are read side by side come from memory faster than one after another.
void Span::load(std::span<const double* const> columns, double* out, Index ld) const {
  constexpr int kMostStreams = 8;
  constexpr Index kRowsAhead = 128;
  for (std::size_t j = 0; j < columns.size();) {
    const double* from[kMostStreams];
    double* to[kMostStreams];
    int num_streams = 0;
    for (; j < columns.size() && num_streams < kMostStreams; ++j, out += ld) {
      const double* straight = !order ? columns[j] : copies ? copies->of(columns[j]) : nullptr;
      if (straight) {
        from[num_streams] = straight + first;
        to[num_streams++] = out;
      } else {
        load(columns[j], out);
      }
    }
    const Index whole = count / kLineRows * kLineRows;
    for (Index i = 0; i < whole && num_streams > 0; i += kLineRows) {
      for (int s = 0; s < num_streams; ++s) {
        prefetch(from[s] + i, kRowsAhead * sizeof(double));
        std::memcpy(to[s] + i, from[s] + i, kLineRows * sizeof(double));
      }
    }
    for (int s = 0; s < num_streams; ++s) std::copy(from[s] + whole, from[s] + count, to[s] + whole);
  }
}

std::vector<Span> all_spans(Index num_rows) {
  std::vector<Span> spans;
  for (Index first = 0; first < num_rows; first += kSpanRows) {
    spans.push_back({first, std::min(kSpanRows, num_rows - first)});
  }
  return spans;
}

std::vector<Span> sample_spans(Index num_rows, Index sample) {
  constexpr Index kRows = 32;
  if (num_rows <= 4 * sample) return all_spans(num_rows);
  const Index count = sample / kRows;
  std::vector<Span> spans;
  for (Index i = 0; i < count; ++i) spans.push_back({(num_rows - kRows) * i / (count - 1), kRows});
  return spans;
}

std::vector<Span> spans_of_groups(const int32_t* codes, const Span& all) {
  std::vector<Span> spans;
  for (Index first = 0, end; first < all.count; first = end) {
    end = std::min(first + kSpanRows, all.count);
    while (codes && end < all.count && codes[all.row(end)] == codes[all.row(end - 1)]) ++end;
    spans.push_back({all.first + first, end - first, all.order});
  }
  return spans;
}

void check_codes(const int32_t* codes, Index num_rows, int low, int end) {
  int outside = 0;
  for (Index row = 0; row < num_rows; ++row) outside |= (codes[row] < low) | (codes[row] >= end);
  if (outside) throw Error("A level code is out of range.");
}

RootWeights::RootWeights(const Context& context, Index num_rows, const double* weights) {
  if (!weights) return;
  values_ = Buffer<double>(num_rows);
  const int num_tasks = num_tasks_for(20.0 * num_rows);
  std::vector<double> sums(num_tasks);
  parallel_for(context, num_tasks, [&](int task, int) {
    const Index first = split_at(num_rows, task, num_tasks);
    const ConstVectorView part(weights + first, split_at(num_rows, task + 1, num_tasks) - first);
    for (Index i = 0; i < part.size(); ++i) values_[first + i] = std::sqrt(part[i]);
    sums[task] = part.array().log().sum();
  });
  sum_of_logs_ = std::accumulate(sums.begin(), sums.end(), 0.0);
}

void RootWeights::apply(const Span& span, double* columns, Index ld, Index width, double* scratch) const {
  if (empty()) return;
  const double* const roots = data();
  span.load({&roots, 1}, scratch, 0);
  for (Index j = 0; j < width; ++j) {
    VectorView(columns + j * ld, span.count).array() *= VectorView(scratch, span.count).array();
  }
}

LevelRuns::LevelRuns(Index num_rows, const int32_t* codes, int num_levels, const int32_t* given_order) {
  if (!codes) {
    for (Index row = 0; row < num_rows; row += kSpanRows) level_start_.push_back(row);
    level_start_.push_back(num_rows);
  } else if (!given_order && is_ascending(codes, num_rows)) {
    level_start_.assign(num_levels + 1, 0);
    for (Index row = 0; row < num_rows; ++row) level_start_[codes[row] + 1] = row + 1;
  } else {
    // Unlike rows_by_code, this keeps its counters small and leaves the order uninitialised until it is
    // written.
    std::vector<int32_t> next(num_levels + 1, 0);
    for (Index row = 0; row < num_rows; ++row) ++next[codes[row] + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    level_start_.assign(next.begin(), next.end());
    order_ = Buffer<int32_t>(num_rows);
    constexpr Index kAhead = 16;
    for (int32_t i = 0; i < num_rows; ++i) {
      if (!given_order && i + kAhead < num_rows) prefetch(&order_[next[codes[i + kAhead]]]);
      const int32_t row = given_order ? given_order[i] : i;
      order_[next[codes[row]]++] = row;
    }
  }
  join_levels();
}

LevelRuns::LevelRuns(const int32_t* groups, const Span& all) {
  for (const Span& span : spans_of_groups(groups, all)) level_start_.push_back(span.first);
  level_start_.push_back(all.count);
  if (all.order) std::copy_n(all.order, all.count, order_.reserve(all.count));
  join_levels();
}

void LevelRuns::join_levels() {
  run_start_.push_back(0);
  const int count = num_levels();
  for (int end = 1; end <= count; ++end) {
    if (level_start_[end] <= level_start_[end - 1]) throw Error("A level of a grouping has no rows.");
    const Index first = level_start_[run_start_.back()];
    if (end < count && level_start_[end + 1] - first <= kSpanRows) continue;
    longest_ = std::max<Index>(longest_, level_start_[end] - first);
    run_start_.push_back(end);
  }
}

OrderedColumns::OrderedColumns(const Context& context, const Span& all,
                               const std::vector<const double*>& columns) {
  // Fewer numbers stay in the cache anyway, and more are not worth their memory.
  constexpr Index kLeastNumbers = 2'000'000, kMostNumbers = 32'000'000, kMostColumns = 32;
  constexpr double kMostOfMemory = 0.1;
  constexpr Index kPieceRows = 1 << 16;
  if (!all.order || all.count * kMostColumns < kLeastNumbers) return;
  for (const double* column : columns) {
    const bool has_room = count_of(given_) < std::min(kMostNumbers / all.count, kMostColumns);
    if (column && has_room && std::ranges::count(given_, column) == 0) given_.push_back(column);
  }
  const Index num_numbers = count_of(given_) * all.count;
  if (num_numbers < kLeastNumbers || !is_scattered(all) ||
      static_cast<double>(num_numbers * sizeof(double)) > kMostOfMemory * available_memory())
    given_.clear();
  for (const double* column : given_) {
    double* copy = copies_.emplace_back(all.count).data();
    for_each_item(context, (all.count + kPieceRows - 1) / kPieceRows, 8.0 * all.count, [&](Index piece, int) {
      const Index first = piece * kPieceRows;
      Span{first, std::min(kPieceRows, all.count - first), all.order}.load(column, copy + first);
    });
  }
}

const double* OrderedColumns::of(const double* column) const {
  const auto found = std::ranges::find(given_, column);
  return found == given_.end() ? nullptr : copies_[found - given_.begin()].data();
}

}  // namespace lmmcore
