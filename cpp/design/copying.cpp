#include "design/copying.h"

#include <bit>
#include <cstring>

#include "linalg/reduce.h"

namespace lmmcore {
namespace {

template <class T>
void convert(const char* from, Index step, Index count, double* to) {
  for (Index i = 0; i < count; ++i) {
    T value;
    std::memcpy(&value, from + i * step, sizeof value);
    to[i] = static_cast<double>(value);
  }
}

// Adding 1 to an exponent carries into the sign only if the number is infinite or NaN.
bool are_finite(const double* values, Index count) {
  constexpr uint64_t kUnit = uint64_t{1} << 52, kExponent = 0x7FF * kUnit;
  uint64_t carried = 0;
  for (Index i = 0; i < count; ++i) carried |= (std::bit_cast<uint64_t>(values[i]) & kExponent) + kUnit;
  return carried >> 63 == 0;
}

}  // namespace

std::vector<bool> copy_columns(const Context& context, Index num_rows,
                               const std::vector<ColumnCopy>& columns) {
  constexpr Index kCachedRows = 2048;
  const Index num_pieces = (num_rows + kPieceRows - 1) / kPieceRows,
              num_items = num_pieces * count_of(columns);
  std::vector<char> is_finite(num_items, true);
  for_each_item(
      context, num_items, 4.0 * static_cast<double>(num_rows) * count_of(columns), [&](Index item, int) {
        const auto& [from, step, is_integer, to] = columns[item / num_pieces];
        const Index end = std::min(num_rows, (item % num_pieces + 1) * kPieceRows);
        for (Index first = item % num_pieces * kPieceRows; first < end; first += kCachedRows) {
          const Index count = std::min(kCachedRows, end - first);
          if (!is_integer && step == sizeof(double)) {
            std::memcpy(to + first, from + first * step, count * sizeof(double));
          } else {
            (is_integer ? convert<int64_t> : convert<double>)(from + first * step, step, count, to + first);
          }
          if (!is_integer && !are_finite(to + first, count)) is_finite[item] = false;
        }
      });
  std::vector<bool> finite(columns.size(), true);
  for (Index item = 0; item < num_items; ++item) {
    if (!is_finite[item]) finite[item / num_pieces] = false;
  }
  return finite;
}

}  // namespace lmmcore
