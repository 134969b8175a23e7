#include "linalg/block_cholesky.h"

#include <cmath>

#include "linalg/dense.h"

namespace lmmcore {

// by_row[i - column] -= L(i, c) L(column, c) over the sparse columns c before `column`.
void BlockCholesky::subtract_sparse_columns(int column, double* by_row) const {
  const BlockPattern& pattern = factor_.pattern();
  for (int64_t e = pattern.entries.start[column]; e < pattern.entries.start[column + 1]; ++e) {
    const auto [source, place] = pattern.entries.items[e];
    const auto& node = pattern.nodes[pattern.node_of[source]];
    const double* values = factor_.panel(source);
    const int32_t* rows = pattern.rows.data() + node.rows;
    const double weight = values[place];
    for (int i = place; i < node.height; ++i) by_row[rows[i] - column] -= weight * values[i];
  }
}

bool BlockCholesky::factorise(const Context& context, const BlockMatrix& matrix, int num_shifted) {
  const BlockPattern& pattern = factor_.pattern();
  std::vector<double> work(pattern.tail > 0 ? pattern.order : 0);
  for (int j = 0; j < pattern.tail; ++j) {
    if (j % 1024 == 1023) context.poll();
    const auto [values, rows, size] = factor_.column(j);
    const double* given = matrix.column(j).values;
    for (int i = 0; i < size; ++i) work[rows[i]] = given[i];
    work[j] += j < num_shifted;
    subtract_sparse_columns(j, &work[j]);
    if (!(work[j] > 0)) return false;
    const double scale = 1 / std::sqrt(work[j]);
    for (int i = 0; i < size; ++i) values[i] = work[rows[i]] * scale;
  }
  if (pattern.tail_order() == 0) return true;
  factor_.for_each_node(context, [&](int number, int) {
    const auto& node = pattern.nodes[number];
    for (int j = std::max(node.first, pattern.tail); j < node.first + node.size; ++j) {
      double* values = factor_.column(j).values;
      std::copy_n(matrix.column(j).values, pattern.order - j, values);
      values[0] += j < num_shifted;
      subtract_sparse_columns(j, values);
    }
  });
  return dense::cholesky(context, pattern.tail_order(), factor_.panel(pattern.tail), pattern.tail_order());
}

void BlockCholesky::forward(const Context& context, Matrix& x, int limit) const {
  const BlockPattern& pattern = factor_.pattern();
  const Index count = x.rows();
  for (int j = 0; j < pattern.tail; ++j) {
    const auto [values, rows, size] = factor_.column(j);
    double* own = x.col(j).data();
    for (Index c = 0; c < count; ++c) own[c] /= values[0];
    for (int i = 1; i < size; ++i) {
      double* other = x.col(rows[i]).data();
      for (Index c = 0; c < count; ++c) other[c] -= values[i] * own[c];
    }
  }
  if (limit > pattern.tail) {
    dense::solve_forward(context, limit - pattern.tail, factor_.panel(pattern.tail), pattern.tail_order(),
                         count, x.col(pattern.tail).data());
  }
  x.rightCols(pattern.order - limit).setZero();
}

void BlockCholesky::backward(const Context& context, Matrix& x, int limit) const {
  const BlockPattern& pattern = factor_.pattern();
  const Index count = x.rows();
  x.rightCols(pattern.order - limit).setZero();
  if (limit > pattern.tail) {
    dense::solve_backward(context, limit - pattern.tail, factor_.panel(pattern.tail), pattern.tail_order(),
                          count, x.col(pattern.tail).data());
  }
  for (int j = pattern.tail - 1; j >= 0; --j) {
    const auto [values, rows, size] = factor_.column(j);
    double* own = x.col(j).data();
    for (int i = 1; i < size; ++i) {
      const double* other = x.col(rows[i]).data();
      for (Index c = 0; c < count; ++c) own[c] -= values[i] * other[c];
    }
    for (Index c = 0; c < count; ++c) own[c] /= values[0];
  }
}

void BlockCholesky::invert(const Context& context, BlockMatrix& inverse, int limit) const {
  const BlockPattern& pattern = factor_.pattern();
  if (limit > pattern.tail) {
    dense::invert_cholesky(context, limit - pattern.tail, factor_.panel(pattern.tail),
                           inverse.panel(pattern.tail), pattern.tail_order());
  }
  for (int j = pattern.tail; j < pattern.order && limit < pattern.order; ++j) {
    double* values = inverse.column(j).values;
    std::fill(values + std::max(limit - j, 0), values + pattern.order - j, 0.0);
  }
  // With l the column of L below its pivot d, and S the inverse on those rows: the column of the
  // inverse is -S l / d, and its diagonal entry 1 / d^2 + l'S l / d^2.
  for (int j = pattern.tail - 1; j >= 0; --j) {
    if (j % 1024 == 1023) context.poll();
    const auto [l, rows, size] = factor_.column(j);
    double* result = inverse.column(j).values;
    std::fill_n(result, size, 0.0);
    for (int a = 1; a < size; ++a) {
      const auto other = inverse.column(rows[a]);
      double sum = other.values[0] * l[a];
      const bool in_tail = rows[a] >= pattern.tail;
      for (int b = a + 1, place = 0; b < size; ++b) {
        if (in_tail) {
          place = rows[b] - rows[a];
        } else {
          while (other.rows[place] < rows[b]) ++place;
        }
        sum += other.values[place] * l[b];
        result[b] += other.values[place] * l[a];
      }
      result[a] += sum;
    }
    double quadratic = 1;
    for (int a = 1; a < size; ++a) {
      quadratic += l[a] * result[a];
      result[a] /= -l[0];
    }
    result[0] = quadratic / (l[0] * l[0]);
  }
  for (const auto& node : pattern.nodes) {
    for (int v = 1; v < node.size; ++v) {
      for (int u = 0; u < v; ++u) inverse.panel(node.first + v)[u] = inverse.panel(node.first + u)[v];
    }
  }
}

}  // namespace lmmcore
