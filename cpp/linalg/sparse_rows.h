// A matrix by sparse rows.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "linalg/types.h"

namespace lmmcore {

struct SparseRows {
  std::vector<int64_t> start{0};
  std::vector<int32_t> columns;  // ascending in each row; none if every row is whole
  std::vector<double> values;

  int size() const { return count_of(start) - 1; }
  bool is_dense() const { return columns.size() < values.size(); }
  Index length(int row) const { return start[row + 1] - start[row]; }
  // Ends the row that entries were last added to.
  void close() { start.push_back(static_cast<int64_t>(values.size())); }
  void add(int column, double value) {
    columns.push_back(column);
    values.push_back(value);
  }

  double operator()(int row, int column) const {
    if (is_dense()) return values[start[row] + column];
    const auto end = columns.begin() + start[row + 1],
               at = std::lower_bound(columns.begin() + start[row], end, column);
    return at != end && *at == column ? values[at - columns.begin()] : 0;
  }
  // Calls visit(column, value).
  template <class Visit>
  void for_each(int row, Visit visit) const {
    const bool is_whole = is_dense();
    for (int64_t e = start[row]; e < start[row + 1]; ++e)
      visit(is_whole ? static_cast<int>(e - start[row]) : columns[e], values[e]);
  }
  Matrix times(const Matrix& x) const {
    Matrix product = Matrix::Zero(size(), x.cols());
    for (Index j = 0; j < x.cols(); ++j) {
      for (int row = 0; row < size(); ++row) {
        double sum = is_dense() ? ConstVectorView(&values[start[row]], x.rows()).dot(x.col(j)) : 0;
        if (!is_dense()) for_each(row, [&](int column, double value) { sum += value * x(column, j); });
        product(row, j) = sum;
      }
    }
    return product;
  }
};

}  // namespace lmmcore
