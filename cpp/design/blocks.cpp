#include "design/blocks.h"

#include <cstring>
#include <numeric>
#include <string_view>
#include <unordered_map>

#include "linalg/lists.h"
#include "linalg/memory.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

constexpr Index kMostBlockRows = 10'000;
// A chunk's columns fit in the cache, unless its pattern's own algebra would then be most of the work.
constexpr Index kChunkEntries = 1 << 14;

// Disjoint sets of rows, each named by its first row.
class RowSets {
 public:
  explicit RowSets(Index num_rows) : parent_(num_rows) { std::iota(parent_.begin(), parent_.end(), 0); }
  int32_t find(int32_t row) {
    while (parent_[row] != row) row = parent_[row] = parent_[parent_[row]];
    return row;
  }
  void join(int32_t a, int32_t b) {
    a = find(a), b = find(b);
    parent_[std::max(a, b)] = std::min(a, b);
  }
  // Joins the rows of each level. Returns a row of each.
  std::vector<int32_t> join_levels(const int32_t* codes, int num_levels) {
    std::vector<int32_t> first(num_levels, -1);
    for (int32_t row = 0; row < count_of(parent_); ++row) {
      if (first[codes[row]] < 0) first[codes[row]] = row;
      join(row, first[codes[row]]);
    }
    return first;
  }

 private:
  std::vector<int32_t> parent_;
};

// Each row's block. Returns the number of blocks.
int find_components(const DesignSpec& spec, const std::vector<Factor>& factors,
                    std::vector<int32_t>& block_of) {
  RowSets sets(spec.num_rows);
  if (spec.residual.groups) sets.join_levels(spec.residual.groups, spec.residual.num_groups);
  for (const Factor& factor : factors) {
    if (!factor.codes) continue;
    const std::vector<int32_t> first = sets.join_levels(factor.codes, factor.num_levels);
    for (int level = 0; factor.known && level < factor.num_levels; ++level) {
      for (int64_t e = factor.known->start[level]; e < factor.known->start[level + 1]; ++e)
        sets.join(first[level], first[factor.known->columns[e]]);
    }
  }
  int count = 0;
  for (int32_t row = 0; row < spec.num_rows; ++row)
    block_of[row] = sets.find(row) == row ? count++ : block_of[sets.find(row)];
  return count;
}

void check_block_size(Index size, const std::vector<Factor>& factors) {
  if (size <= kMostBlockRows) return;
  std::string names;
  for (const Factor& factor : factors) names += factor.codes ? " '" + factor.name + "'" : "";
  throw Error("With residual= or known=, rows that are linked by a group form one dense block. Here " +
              std::to_string(size) + " rows are linked" +
              (names.empty() ? "" : " (the random terms are on" + names + ")") + ", and the limit is " +
              std::to_string(kMostBlockRows) + ". Use smaller groups, and no crossed ones.");
}

// Appends the numbers that Blocks::read knows the order of.
class PatternWriter {
 public:
  PatternWriter(const Context& context, const DesignSpec& spec, const std::vector<Factor>& factors,
                const RootWeights& weights)
      : residual_(spec.residual), factors_(factors) {
    for (const Factor& factor : factors) {
      Matrix& z = columns_.emplace_back(spec.num_rows, factor.size());
      Matrix buffer(kSpanRows, factor.size() + factor.conditioned.scratch_columns());
      for (const Span& span : all_spans(spec.num_rows)) {
        factor.conditioned.apply(context, span, weights, buffer.data(), kSpanRows, &buffer(0, factor.size()));
        z.middleRows(span.first, span.count) = buffer.topLeftCorner(span.count, factor.size());
      }
      first_rows_.emplace_back(factor.num_levels, -1);
    }
  }

  void write(const int32_t* rows, Index size, std::vector<double>& out) {
    const std::size_t groups = out.size();
    const auto same_group = [&](Index i) {
      return i > 0 && residual_.groups && residual_.groups[rows[i]] == residual_.groups[rows[i - 1]];
    };
    for (Index i = 0; i < size; ++i)
      out.push_back(same_group(i) ? double{out.back()} : static_cast<double>(i));
    // Only differences matter to "ar1", and nothing to "cs".
    const bool is_relative = residual_.structure == "ar1",
               has_times = is_relative || residual_.num_visits > 0;
    for (Index i = 0; i < size; ++i) {
      const double origin = is_relative ? residual_.times[rows[static_cast<Index>(out[groups + i])]] : 0;
      out.push_back(has_times ? residual_.times[rows[i]] - origin : 0);
    }
    for (Index i = 0; i < size; ++i) out.push_back(residual_.strata ? residual_.strata[rows[i]] : 0);
    for (int f = 0; f < count_of(factors_); ++f) {
      const Factor& factor = factors_[f];
      for (Index u = 0; u < factor.size(); ++u) {
        for (Index i = 0; i < size; ++i) out.push_back(columns_[f](rows[i], u));
      }
      // A level is in one block only.
      for (Index i = 0; i < size; ++i) {
        int32_t* first = factor.codes ? &first_rows_[f][factor.codes[rows[i]]] : nullptr;
        if (first && *first < 0) *first = static_cast<int32_t>(i);
        out.push_back(first ? *first : 0);
      }
      for (Index j = 0; factor.known && j < size; ++j) {
        for (Index i = 0; i < size; ++i)
          out.push_back((*factor.known)(factor.codes[rows[j]], factor.codes[rows[i]]));
      }
    }
  }

 private:
  const ResidualSpec& residual_;
  const std::vector<Factor>& factors_;
  std::vector<Matrix> columns_;
  std::vector<std::vector<int32_t>> first_rows_;
};

}  // namespace

Blocks::Blocks(const Context& context, const DesignSpec& spec, const std::vector<Factor>& factors,
               const RootWeights& weights, const Matrix& map)
    : factors_(factors), num_fixed_(map.cols()) {
  const Index n = spec.num_rows;
  std::vector<int32_t> block_of(n);
  num_blocks_ = find_components(spec, factors, block_of);
  Lists rows = rows_by_code(n, block_of.data(), num_blocks_);
  largest_ = 0;
  for (Index block = 0; block < num_blocks_; ++block)
    largest_ = std::max<Index>(largest_, rows.length(block));
  check_block_size(largest_, factors);
  const bool has_known =
      std::any_of(factors.begin(), factors.end(), [](const Factor& f) { return f.known != nullptr; });
  require_memory(
      8.0 * static_cast<double>(n * num_fixed_ + (has_known ? 2 * largest_ * largest_ : 0)),
      [&] {
        return "With residual= or known=, " + std::to_string(num_fixed_) + " dense fixed columns of " +
               std::to_string(n) + " rows, in blocks of up to " + std::to_string(largest_) + " rows,";
      },
      "Use fewer fixed columns, or smaller groups.");

  struct Kind {
    Index pattern, length, size;
    std::vector<int32_t> blocks;
  };
  std::vector<Kind> kinds;
  std::unordered_map<std::size_t, int> by_hash;
  PatternWriter writer(context, spec, factors, weights);
  const ResidualSpec& residual = spec.residual;
  for (int32_t block = 0; block < num_blocks_; ++block) {
    if (block % 1024 == 1023) context.poll();
    const Index size = rows.length(block), at = static_cast<Index>(patterns_.size());
    int32_t* own = &rows.items[rows.start[block]];
    if (residual.groups) {
      std::sort(own, own + size, [&](int32_t a, int32_t b) {
        return std::pair(residual.groups[a], residual.times[a]) <
               std::pair(residual.groups[b], residual.times[b]);
      });
    }
    writer.write(own, size, patterns_);
    const Index length = static_cast<Index>(patterns_.size()) - at;
    const std::string_view bytes(reinterpret_cast<const char*>(&patterns_[at]), length * sizeof(double));
    const auto [seen, is_new] = by_hash.try_emplace(std::hash<std::string_view>()(bytes), count_of(kinds));
    if (!is_new && kinds[seen->second].length == length &&
        std::memcmp(&patterns_[kinds[seen->second].pattern], bytes.data(), bytes.size()) == 0) {
      patterns_.resize(at);
      kinds[seen->second].blocks.push_back(block);
    } else {
      kinds.push_back({at, length, size, {block}});
    }
  }

  order_.reserve(n);
  for (const Kind& kind : kinds) {
    const Index most = std::max(kChunkEntries / (kind.size * (num_fixed_ + 1)), 4 * kind.size);
    for (Index first = 0; first < count_of(kind.blocks); first += most) {
      const Index count = std::min(most, count_of(kind.blocks) - first);
      chunks_.push_back({kind.pattern, kind.size, count_of(order_), count});
      for (Index i = 0; i < kind.size; ++i) {
        for (Index b = 0; b < count; ++b)
          order_.push_back(rows.items[rows.start[kind.blocks[first + b]] + i]);
      }
    }
  }

  fixed_ = Buffer<double>(n * num_fixed_);
  const ColumnMap conditioned(spec.fixed, map);
  PerWorker<double> buffers(context, kSpanRows * (num_fixed_ + conditioned.scratch_columns()));
  for_each_item(context, count_of(chunks_), static_cast<double>(n) * (num_fixed_ + 8) * num_fixed_,
                [&](Index item, int worker) {
                  const Chunk& chunk = chunks_[item];
                  double* buffer = buffers[worker];
                  for (Index first = 0; first < chunk.size * chunk.count; first += kSpanRows) {
                    const Span span{chunk.first + first,
                                    std::min(kSpanRows, chunk.size * chunk.count - first), order_.data()};
                    conditioned.apply(context, span, weights, buffer, kSpanRows,
                                      buffer + num_fixed_ * kSpanRows);
                    for (Index i = 0; i < span.count; ++i) {
                      const Index block = (first + i) % chunk.count;
                      double* to = fixed_.data() + (span.first + i - block) * num_fixed_ + block;
                      for (Index j = 0; j < num_fixed_; ++j) to[j * chunk.count] = buffer[j * kSpanRows + i];
                    }
                  }
                });
}

void Blocks::read(const Chunk& chunk, Pattern& pattern) const {
  const Index size = pattern.size = chunk.size;
  const double* next = patterns_.data() + chunk.pattern;
  const auto take = [&](Index count) { return (next += count) - count; };
  pattern.groups = take(size);
  pattern.times = take(size);
  pattern.strata = take(size);
  pattern.effects.clear();
  for (const Factor& factor : factors_) {
    pattern.effects.push_back(
        {take(size * factor.size()), take(size), factor.known ? take(size * size) : nullptr, size});
  }
}

}  // namespace lmmcore
