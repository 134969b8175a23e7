#include "design/linked_rows.h"

#include "linalg/disjoint_sets.h"

namespace lmmcore {
namespace {

// Joins the rows of each level. Returns a row of each, or -1. for_each_level(row, visit) visits a row's
// levels.
template <class ForEachLevel>
std::vector<int32_t> join_levels(DisjointSets& rows, Index num_rows, int num_levels,
                                 ForEachLevel for_each_level) {
  std::vector<int32_t> first(num_levels, -1);
  for (int32_t row = 0; row < num_rows; ++row) {
    for_each_level(row, [&](int level) {
      if (first[level] < 0) first[level] = row;
      rows.join(row, first[level]);
    });
  }
  return first;
}

// Levels that are related only through one without rows are independent, which a sparse covariance shows.
void join_relatives(DisjointSets& rows, const KnownLevels& known, const std::vector<int32_t>& first) {
  if (const SparseRows* covariance = known.covariance(); covariance && !covariance->is_dense()) {
    for (int level = 0; level < known.size(); ++level) {
      covariance->for_each(level, [&](int other, double) {
        if (first[level] >= 0 && first[other] >= 0) rows.join(first[level], first[other]);
      });
    }
    return;
  }
  for (int set = 0; set < known.sets().size(); ++set) {
    int32_t earlier = -1;
    known.sets().for_each(set, [&](int level) {
      if (first[level] < 0) return;
      if (earlier >= 0) rows.join(earlier, first[level]);
      earlier = first[level];
    });
  }
}

// Each row's block. Returns the number of blocks.
int find_components(const DesignSpec& spec, const std::vector<Factor>& factors,
                    std::vector<int32_t>& block_of) {
  DisjointSets rows(spec.num_rows);
  if (const int32_t* groups = spec.residual.groups)
    join_levels(rows, spec.num_rows, spec.residual.num_groups,
                [&](Index row, auto visit) { visit(groups[row]); });
  for (const Factor& factor : factors) {
    if (!factor.codes) continue;
    const std::vector<int32_t> first =
        join_levels(rows, spec.num_rows, factor.num_levels, [&](Index row, auto visit) {
          for (const Index entry : entries_of(factor.starts, row)) visit(factor.codes[entry]);
        });
    if (factor.known) join_relatives(rows, *factor.known, first);
  }
  return rows.number(block_of);
}

}  // namespace

LinkedRows::LinkedRows(const DesignSpec& spec, const std::vector<Factor>& factors)
    : order_(order_by_time(spec.residual, spec.num_rows)), num_rows_(spec.num_rows) {
  extent_ = measure_residuals(spec.residual, in_time_order());
  std::vector<int32_t> block_of(num_rows_);
  extent_.num_blocks = find_components(spec, factors, block_of);
  std::vector<int32_t> sizes(extent_.num_blocks);
  for (const int32_t block : block_of) ++sizes[block];
  largest_block_ = std::ranges::max(sizes);
}

Lists LinkedRows::blocks(const DesignSpec& spec, const std::vector<Factor>& factors) const {
  std::vector<int32_t> block_of(num_rows_);
  find_components(spec, factors, block_of);
  const Span all = in_time_order();
  return sort_into_lists(extent_.num_blocks, [&](auto put) {
    for (Index i = 0; i < all.count; ++i) put(block_of[all.row(i)], static_cast<int32_t>(all.row(i)));
  });
}

}  // namespace lmmcore
