// Which rows are correlated with which. It does not depend on the weights.
#pragma once

#include "design/factors.h"
#include "linalg/lists.h"

namespace lmmcore {

// What the range and the start of the residuals' parameters depend on.
struct ResidualExtent {
  Index num_blocks = 0;
  Index largest_group = 2;  // in rows, and at least 2
  // Of the steps in time between neighbours in a group. Whole steps are measured in their greatest common
  // divisor, and others in the least of them.
  double time_unit = 1, median_step = 1;
  double least_step = kInfinity;  // if there is none
  bool has_whole_steps = true;
  bool has_mixed_groups = false;  // whether some group's rows differ in stratum
};

// A block is a connected component of all that correlates two rows.
struct LinkedRows {
  LinkedRows(const DesignSpec& spec, const std::vector<Factor>& factors);

  Lists blocks;  // each in the order of the residuals' groups, and then of their times
  Index largest_block = 0;
  ResidualExtent extent;
};

}  // namespace lmmcore
