// From the caller's labels to level codes.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/context.h"

namespace lmmcore {

// Codes each label by its place among the distinct labels, which are returned in ascending order.
std::vector<int64_t> code_integers(const Context& context, Index num_rows, const int64_t* labels,
                                   int32_t* codes);

// Codes the strings bytes[offsets[i], offsets[i + 1]) in order of appearance. Returns each one's first row.
std::vector<int64_t> code_strings(const Context& context, Index num_rows, const int64_t* offsets,
                                  const char* bytes, int32_t* codes);

}  // namespace lmmcore
