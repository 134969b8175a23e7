#include "design/blocks.h"

#include <cstring>
#include <string_view>
#include <unordered_map>

#include "linalg/reduce.h"

namespace lmmcore {
namespace {

// A chunk's columns fit in the cache, unless its pattern's own algebra would then be most of the work.
constexpr Index kChunkEntries = 1 << 14;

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
    const std::size_t start = out.size();
    out.resize(start + size * ResidualRows::num_fields(residual_));
    ResidualRows::write(residual_, {0, size, rows}, &out[start]);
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
          out.push_back((*factor.known->covariance())(factor.codes[rows[j]], factor.codes[rows[i]]));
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

Blocks::Blocks(const Context& context, const Design& design)
    : design_(design), num_fixed_(design.fixed().rank()), largest_(design.linked_rows().largest_block()) {
  const Lists rows = design.linked_rows().blocks(design.spec(), design.factors());
  struct Kind {
    Index pattern, length, size;
    std::vector<int32_t> blocks;
  };
  std::vector<Kind> kinds;
  std::unordered_map<std::size_t, int> by_hash;
  PatternWriter writer(context, design.spec(), design.factors(), design.weights());
  for (int32_t block = 0; block < rows.size(); ++block) {
    if (block % 1024 == 1023) context.poll();
    const Index size = rows.length(block), at = static_cast<Index>(patterns_.size());
    const int32_t* own = &rows.items[rows.start[block]];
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

  order_.reserve(design.num_rows());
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
}

void Blocks::fill(const Context& context) {
  const Index n = design_.num_rows();
  const RootWeights& weights = design_.weights();
  fixed_ = Buffer<double>(n * num_fixed_);
  const ColumnMap conditioned(design_.spec().fixed, design_.fixed().map);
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
  const ResidualSpec& residual = design_.spec().residual;
  pattern.residuals = ResidualRows(residual, size, take(size * ResidualRows::num_fields(residual)));
  pattern.effects.clear();
  for (const Factor& factor : design_.factors()) {
    pattern.effects.push_back(
        {take(size * factor.size()), take(size), factor.known ? take(size * size) : nullptr, size});
  }
}

}  // namespace lmmcore
