// What the parameters and the search need to know of the rows beyond their cross-products, in a form that
// adds up over shards.
#pragma once

#include "design/linked_rows.h"

namespace lmmcore {

struct Census {
  // Adds rows that share no level or residual group with its own. The median step is left as it is.
  void add(const Census& other);

  std::vector<LevelTotals> factors;
  ResidualExtent extent;
};

}  // namespace lmmcore
