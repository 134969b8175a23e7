// Random terms, merged by grouping and conditioned.
#pragma once

#include <memory>

#include "design/known_levels.h"
#include "design/whitening.h"

namespace lmmcore {

// The coordinates of the effects on one grouping. With the columns of its terms side by side as Z, the
// conditioned columns are Z map, and Z = (conditioned columns) loadings.
struct FactorConditioning {
  std::vector<int> terms;
  Matrix map, loadings;
  std::vector<bool> is_dependent;  // by given column: a combination of earlier ones
};

// The sizes of some levels, in a form that adds up over shards.
struct LevelTotals {
  LevelTotals() = default;
  explicit LevelTotals(const Vector& sizes);
  void add(const LevelTotals& other);
  LevelSizes for_rows(Index num_observations) const;

  double total = 0, least = kInfinity, greatest = 0;
  double squared_shares = 0;  // of the total
};

// All terms on one grouping.
struct Factor : FactorConditioning {
  std::string name;
  const int32_t* codes = nullptr;
  const int64_t* starts = nullptr;   // as in TermSpec
  int num_levels = 0, num_seen = 0;  // all, and those with rows
  std::shared_ptr<const KnownLevels> known;
  std::shared_ptr<Columns> columns = std::make_shared<Columns>();
  ColumnMap conditioned;
  LevelTotals level_totals;  // of the design's own rows
  LevelSizes level_sizes;    // of all shards, where the design is a part

  int size() const { return conditioned.width(); }
  bool is_plain() const { return !known && !starts; }
};

// The factor with the most effects comes first. If it is plain it is the leaf, which is eliminated level by
// level. A model without random terms gets a leaf that has no terms, no codes and one column of zeros.
std::vector<Factor> merge_terms(const Context& context, const DesignSpec& spec, const RootWeights& weights);

Factor empty_leaf();

// For each level, whether it has rows.
std::vector<bool> seen_levels(const DesignSpec& spec, const Factor& factor);
// The sum of each level's weighted squares in the conditioned columns.
Vector sizes_by_level(const Context& context, const DesignSpec& spec, const RootWeights& weights,
                      const Factor& factor);

// The factors that `given` describes, in its order and its coordinates.
std::vector<Factor> merge_terms(const Context& context, const DesignSpec& spec, const RootWeights& weights,
                                const std::vector<FactorConditioning>& given);

// The same factors under other weights. Each keeps its coordinates unless they have become badly scaled.
std::vector<Factor> reweigh_factors(const Context& context, const DesignSpec& spec,
                                    const RootWeights& weights, std::vector<Factor> factors);

}  // namespace lmmcore
