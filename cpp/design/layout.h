// The reduced system: what is left of Henderson's equations once the leaf factor is eliminated.
//
//     | other factors, sparse | other factors, dense | sparse fixed | dense fixed |
//     | <------ links ------> | <-------------------- border -------------------> |
//
// A leaf level keeps values only for the link columns that its rows touch, and for every border
// column. A factor joins the border when most leaf levels touch much of it. Sparse fixed columns are
// links, and then no factor is in the border.
#pragma once

#include "design/factors.h"
#include "linalg/block_pattern.h"

namespace lmmcore {

// A node's kind is its factor's number. The leaf, number 0, has no nodes, so fixed columns take 0.
constexpr int kFixedKind = 0;

struct Layout {
  struct Block {
    int size, num_levels;
    std::vector<int32_t> first_column;             // by level; empty for the leaf
    std::shared_ptr<const LevelPrior> prior = {};  // if there is one, its nodes are the levels here

    // Calls visit(level here, loading) for what a level of the factor stands for.
    template <class Visit>
    void for_each_node(int level, Visit visit) const {
      if (prior && prior->has_loadings()) return prior->loadings.for_each(level, visit);
      visit(level, 1.0);
    }
  };
  std::vector<Block> factors;
  BlockPattern pattern;
  int num_random = 0;  // the columns before the fixed ones
  int num_border = 0;
  // A row's entries in the columns that are not dense fixed ones: the most, and about their mean.
  int num_slots = 0;
  double usual_slots = 0;

  std::vector<int64_t> level_start{0}, column_start{0};
  std::vector<int32_t> link_column, link_level, link_offset;
  double link_work = 0;  // multiply-adds of all products of links

  int order() const { return pattern.order; }
  int num_fixed() const { return order() - num_random; }
  int first_border() const { return order() - num_border; }
  int leaf_size() const { return factors[0].size; }
  bool has_priors() const {
    return std::ranges::any_of(factors, [](const Block& block) { return block.prior != nullptr; });
  }
  Index num_links() const { return level_start.back(); }
  // The distance between the arrays of a level array.
  Index stride() const { return round_up(factors[0].num_levels, kMaxLanes); }
  Links links() const {
    return {leaf_size(),         level_start.data(), link_column.data(),
            column_start.data(), link_level.data(),  link_offset.data()};
  }
};

// Stretches [firsts[i], ends[i]) of the runs' rows, within which any two columns have a product.
struct CoupledRows {
  int count;
  const int64_t *firsts, *ends;
};

// Those are the leaf's levels, unless `coupled` is given for an empty leaf, which then has no links.
// sparse_column gives each fixed column's place among the kept sparse ones, or -1.
Layout lay_out(const Context& context, const LevelRuns& runs, const std::vector<Factor>& factors,
               const Columns& fixed, const std::vector<int32_t>& sparse_column, int num_sparse, int num_dense,
               const CoupledRows* coupled = nullptr);

// The factors' blocks, not yet placed. The leaf has so many levels, and no prior.
std::vector<Layout::Block> blocks_of(const Context& context, const std::vector<Factor>& factors,
                                     int num_leaves);
void count_slots(Layout& layout, const std::vector<Factor>& factors, const Columns& fixed, Index num_rows);

// A system that is all border, for the factors 1, 2, ... of `factors`.
Layout dense_layout(const Context& context, std::vector<Layout::Block> factors, int num_fixed);

}  // namespace lmmcore
