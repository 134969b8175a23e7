// All that the iterative engine needs of the rows. Each factor has one of three roles, and the effects are
// numbered in this order:
//
//     | iterated factors W | the leaf Z1 | small factors Zb | X | y |
//                                        | <----- the border U ---> |
//
// The storage grows with the pairs of levels that share a row, and with the effects times the border's width.
#pragma once

#include "engine/iterative/links.h"
#include "engine/iterative/panel.h"

namespace lmmcore::iterative {

enum class Role { leaf, iterated, border };

// Where a factor's effects lie.
struct Place {
  Role role;
  int size, num_levels;
  Index first;

  Index count() const { return Index{size} * num_levels; }
};

// Consecutive levels of one factor, which a thread takes together.
struct Chunk {
  static constexpr int kMostLevels = 128;
  int factor, size;
  Index first_level, num_levels, first;  // the last is its first effect

  Index count() const { return size * num_levels; }
};

// What needs no pass over the rows.
struct Arrangement {
  explicit Arrangement(const Design& design);

  Index num_fixed() const { return num_border - num_border_effects; }
  Index num_effects() const { return first_border + num_border_effects; }
  // The columns of a panel that has all effects, X and y.
  Index num_columns() const { return first_border + num_border + 1; }

  std::vector<Place> places;  // by factor
  std::vector<int> iterated, bordering;
  Index num_iterated = 0, first_border = 0;
  Index num_border_effects = 0, num_border = 0;  // without y
  std::vector<Chunk> leaf_chunks, iterated_chunks, all_chunks;
  int widest = 1;
};

// The links of an iterated factor. Lists are by iterated factor.
struct Neighbours {
  BlockLinks of_leaf, to_leaf;     // Z1'W and its transpose
  std::vector<BlockLinks> direct;  // W'W with each other factor
  // Where the leaf's levels have few links, as workers have few firms: a block for each way from one of its
  // levels through a level of the leaf to another iterated level. They have no values.
  std::vector<BlockLinks> ways;
};

struct Crossings {
  Crossings(const Context& context, const Design& design, const Arrangement& arrangement);

  bool has_ways() const { return !neighbours.empty() && !neighbours[0].ways.empty(); }

  std::vector<Neighbours> neighbours;  // by iterated factor
  std::vector<Buffer<double>> grams;   // by factor: its levels' blocks Z'Z
  Panel border;  // the products of every column with U, which has a lane for each. Those of y are zero
  double num_link_numbers = 0, num_applied_numbers = 0;  // in Z1'W, and in what an iteration reads
};

// Crossings::border with those of a response, given as weighted residuals.
Panel with_response(const Context& context, const Design& design, const Arrangement& arrangement,
                    const Panel& border, const double* residuals);

// Calls visit(block of `from`, leaf level, block of `to`) for each of the ways from a level, in their order.
// `from` is W'Z1 of its factor, and `to` is Z1'W of the factor where they end.
template <class Visit>
void for_each_way(const BlockLinks& from, const BlockLinks& to, bool is_same, Index level, Visit visit) {
  for (int64_t e = from.begin[level]; e < from.end[level]; ++e) {
    const int32_t leaf = from.column[e];
    for (int64_t other = to.begin[leaf]; other < to.end[leaf]; ++other) {
      if (!is_same || to.column[other] != level) visit(e, leaf, other);
    }
  }
}

}  // namespace lmmcore::iterative
