#include "design/subset.h"

#include <utility>

namespace lmmcore {
namespace {

// Numbers the levels that occur, in their old order. Returns how many there are.
int drop_unused(std::vector<int32_t>& codes, int num_levels) {
  std::vector<int32_t> place(num_levels, 0);
  for (const int32_t code : codes) place[code] = 1;
  int count = 0;
  for (int32_t& each : place) count += std::exchange(each, count);
  for (int32_t& code : codes) code = place[code];
  return count;
}

int separate_copies(std::vector<int32_t>& codes, int num_levels, const std::vector<int32_t>& copy_of) {
  std::vector<int32_t> place(num_levels), seen_in(num_levels, -1);
  int count = 0;
  for (std::size_t i = 0; i < codes.size(); ++i) {
    if (std::exchange(seen_in[codes[i]], copy_of[i]) != copy_of[i]) place[codes[i]] = count++;
    codes[i] = place[codes[i]];
  }
  return count;
}

}  // namespace

Subset::Subset(const DesignSpec& whole, std::vector<int32_t> rows, const std::vector<int32_t>& copy_of,
               const std::vector<bool>& nested)
    : rows_(std::move(rows)), spec_(whole) {
  spec_.num_rows = count_of(rows_);
  spec_.weights = keep(spec_.weights);
  for (const double*& column : spec_.fixed.dense) column = keep(column);
  for (Indicators& part : spec_.fixed.sparse) {
    part.codes = codes_.emplace_back(take(part.codes)).data();
    part.values = keep(part.values);
  }
  for (int t = 0; t < count_of(spec_.terms); ++t) {
    TermSpec& term = spec_.terms[t];
    std::vector<int32_t>& codes = codes_.emplace_back(take(term.codes));
    term.num_levels = !copy_of.empty() && nested[t] ? separate_copies(codes, term.num_levels, copy_of)
                                                    : drop_unused(codes, term.num_levels);
    term.codes = codes.data();
    for (const double*& column : term.columns) column = keep(column);
  }
}

const double* Subset::keep(const double* column) {
  if (!column) return nullptr;
  const auto [place, is_new] = numbers_.try_emplace(column);
  if (is_new) place->second = take(column);
  return place->second.data();
}

}  // namespace lmmcore
