// With d = (a, b), d'Md = a'M_aa a + 2 a'M_ab b + b'M_bb b. The first part is tabulated once. For each b
// the second is tabulated by doubling, so a sign vector costs a few operations and no error accumulates.
#include <algorithm>
#include <cstdint>
#include <vector>

#include "lasso/lasso.h"

namespace lmmcore {
namespace {

double sign_at_bit(int64_t bits, int position) { return (bits >> position & 1) != 0 ? -1.0 : 1.0; }

// The form of the diagonal block of `count` rows from `first`.
double signed_block_form(int size, const double* matrix, int first, int count, int64_t bits) {
  double sum = 0;
  for (int j = 0; j < count; ++j) {
    const double* column = matrix + (first + j) * size + first;
    double below = 0;
    for (int i = j + 1; i < count; ++i) below += sign_at_bit(bits, i) * column[i];
    sum += column[j] + 2 * sign_at_bit(bits, j) * below;
  }
  return sum;
}

}  // namespace

double largest_signed_form(const Context& context, int size, const double* matrix) {
  if (size == 0) return 0;
  const int inner = std::min(size - 1, 11), outer = size - inner;
  std::vector<double> forms(size_t{1} << inner), cross(forms.size()), best(forms.size(), 0.0), field(inner);
  for (size_t a = 0; a < forms.size(); ++a) forms[a] = signed_block_form(size, matrix, 0, inner, a);
  // d and -d give the same value, so the last sign stays 1.
  for (int64_t b = 0; b < int64_t{1} << (outer - 1); ++b) {
    if (b % 4096 == 4095) context.poll();
    cross[0] = signed_block_form(size, matrix, inner, outer, b);
    for (int i = 0; i < inner; ++i) {
      field[i] = 0;
      for (int j = 0; j < outer; ++j) field[i] += 2 * sign_at_bit(b, j) * matrix[i * size + inner + j];
      cross[0] += field[i];
    }
    for (int i = 0; i < inner; ++i) {
      const size_t half = size_t{1} << i;
      const double flip = 2 * field[i];
      for (size_t a = 0; a < half; ++a) cross[half + a] = cross[a] - flip;
    }
    for (size_t a = 0; a < forms.size(); ++a) best[a] = std::max(best[a], forms[a] + cross[a]);
  }
  return *std::max_element(best.begin(), best.end());
}

}  // namespace lmmcore
