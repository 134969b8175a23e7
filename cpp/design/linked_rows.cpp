#include "design/linked_rows.h"

#include <cmath>
#include <numeric>

namespace lmmcore {
namespace {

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

void measure_steps(std::vector<double> steps, ResidualExtent& extent) {
  constexpr double kLargestWhole = 0x1p62;
  if (steps.empty()) return;
  extent.time_unit = extent.least_step = *std::min_element(steps.begin(), steps.end());
  if (!(extent.time_unit > 0)) throw Error("Two rows of a group have the same time.");
  extent.has_whole_steps = std::all_of(steps.begin(), steps.end(), [](double step) {
    return step == std::floor(step) && step < kLargestWhole;
  });
  if (extent.has_whole_steps) {
    int64_t divisor = 0;
    for (const double step : steps) divisor = std::gcd(divisor, static_cast<int64_t>(step));
    extent.time_unit = static_cast<double>(divisor);
  }
  const auto median = steps.begin() + steps.size() / 2;
  std::nth_element(steps.begin(), median, steps.end());
  extent.median_step = *median;
}

// `rows` has each group together, in the order of its times.
void measure_groups(const ResidualSpec& residual, const std::vector<int32_t>& rows, ResidualExtent& extent) {
  const bool has_distances = residual.structure == "ar1";
  std::vector<double> steps;
  for (Index i = 1, first = 0; i < count_of(rows); ++i) {
    if (residual.groups[rows[i]] != residual.groups[rows[first]]) first = i;
    extent.largest_group = std::max(extent.largest_group, i + 1 - first);
    extent.has_mixed_groups |= residual.strata && residual.strata[rows[i]] != residual.strata[rows[first]];
    if (i == first || !has_distances) continue;
    // The engine counts time from a group's first row, and the steps are to round as its own do.
    const double origin = residual.times[rows[first]];
    steps.push_back((residual.times[rows[i]] - origin) - (residual.times[rows[i - 1]] - origin));
  }
  measure_steps(std::move(steps), extent);
}

}  // namespace

LinkedRows::LinkedRows(const DesignSpec& spec, const std::vector<Factor>& factors) {
  std::vector<int32_t> block_of(spec.num_rows);
  extent.num_blocks = find_components(spec, factors, block_of);
  blocks = rows_by_code(spec.num_rows, block_of.data(), extent.num_blocks);
  const ResidualSpec& residual = spec.residual;
  const auto is_earlier = [&](int32_t a, int32_t b) {
    return std::pair(residual.groups[a], residual.times[a]) <
           std::pair(residual.groups[b], residual.times[b]);
  };
  for (int block = 0; block < blocks.size(); ++block) {
    largest_block = std::max(largest_block, blocks.length(block));
    int32_t* rows = &blocks.items[blocks.start[block]];
    if (residual.groups) std::sort(rows, rows + blocks.length(block), is_earlier);
  }
  if (residual.groups) measure_groups(residual, blocks.items, extent);
}

}  // namespace lmmcore
