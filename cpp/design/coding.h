// From the caller's columns to the arrays of a DesignSpec.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/context.h"

namespace lmmcore {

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

// Codes each label by its place among the distinct labels, which are returned in ascending order.
std::vector<int64_t> code_integers(const Context& context, Index num_rows, const int64_t* labels,
                                   int32_t* codes);

// Codes the strings bytes[offsets[i], offsets[i + 1]) in order of appearance. Returns each one's first row.
std::vector<int64_t> code_strings(const Context& context, Index num_rows, const int64_t* offsets,
                                  const char* bytes, int32_t* codes);

}  // namespace lmmcore
