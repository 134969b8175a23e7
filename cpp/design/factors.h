// Random terms, merged by grouping and conditioned.
#pragma once

#include <memory>

#include "design/whitening.h"

namespace lmmcore {

// All terms on one grouping. Their columns side by side are Z = (conditioned columns) loadings.
struct Factor {
  std::string name;
  const int32_t* codes = nullptr;
  int num_levels = 0;
  std::shared_ptr<const Known> known;
  std::vector<int> terms;
  std::unique_ptr<Columns> columns = std::make_unique<Columns>();
  ColumnMap conditioned;
  Matrix loadings;
  std::vector<bool> is_dependent;  // by given column: a combination of earlier ones
  // (sum of sizes)^2 / (sum of squared sizes): the number of levels, less for uneven ones.
  double effective_levels = 0;

  int size() const { return conditioned.width(); }
};

// The leaf comes first: the factor with the most effects, which is eliminated level by level.
// A model without random terms gets a leaf that has no terms, no codes and one column of zeros.
std::vector<Factor> merge_terms(const Context& context, const DesignSpec& spec, const RootWeights& weights);

}  // namespace lmmcore
