// From the caller's numeric columns to the arrays of a DesignSpec.
#pragma once

#include <vector>

#include "linalg/context.h"

namespace lmmcore {

// Threads share out a column in pieces of this many rows: a huge page of doubles.
constexpr Index kPieceRows = 1 << 18;

// Doubles, or 64-bit integers, `step` bytes apart.
struct ColumnCopy {
  const char* from;
  Index step;
  bool is_integer;
  double* to;
};

// Returns for each column whether it is all finite.
std::vector<bool> copy_columns(const Context& context, Index num_rows,
                               const std::vector<ColumnCopy>& columns);

}  // namespace lmmcore
