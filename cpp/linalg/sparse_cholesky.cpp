#include "linalg/sparse_cholesky.h"

#include <cmath>

namespace lmmcore {
namespace {

BlockPattern pattern_of(const Context& context, const SparseRows& matrix, std::vector<int32_t>& place) {
  constexpr double kFullShare = 0.25;  // beyond it, an ordering saves nothing
  const int size = matrix.size();
  Graph graph;
  for (int row = 0; row < size && matrix.start.back() < kFullShare * size * size; ++row) {
    matrix.for_each(row, [&](int column, double) {
      if (column != row) graph.neighbours.push_back(column);
    });
    graph.start.push_back(std::ssize(graph.neighbours));
  }
  return analyse(context, std::vector<NodeSpec>(size, {1, 0}), 0, graph, place);
}

}  // namespace

SparseCholesky::SparseCholesky(const Context& context, const SparseRows& matrix)
    : pattern_(pattern_of(context, matrix, place_)), cholesky_(pattern_) {
  BlockMatrix ordered(pattern_, BlockMatrix::Tail::packed);
  for (int j = 0; j < pattern_.order; ++j) std::fill_n(ordered.column(j).values, ordered.column(j).size, 0.0);
  for (int row = 0; row < matrix.size(); ++row) {
    matrix.for_each(row, [&](int column, double value) {
      if (place_[row] >= place_[column]) ordered.at(place_[row], place_[column]) = value;
    });
  }
  is_definite_ = cholesky_.factorise(context, ordered, 0);
  constexpr double kRoundingMargin = 16;
  const double rounding = kRoundingMargin * kEpsilon * pattern_.order;
  for (int j = 0; is_definite_ && j < pattern_.order; ++j)
    is_definite_ = std::pow(cholesky_.pivot(j), 2) > rounding * ordered.column(j).values[0];
}

double SparseCholesky::log_det() const {
  double sum = 0;
  for (int j = 0; j < pattern_.order; ++j) sum += 2 * std::log(cholesky_.pivot(j));
  return sum;
}

Vector SparseCholesky::inverse_diagonal(const Context& context) const {
  BlockMatrix inverse(pattern_, BlockMatrix::Tail::square);
  cholesky_.invert(context, inverse, pattern_.order);
  Vector diagonal(pattern_.order);
  for (int row = 0; row < pattern_.order; ++row) diagonal[row] = inverse.column(place_[row]).values[0];
  return diagonal;
}

Matrix SparseCholesky::solve(const Context& context, const Matrix& rows) const {
  Matrix solved(rows.rows(), rows.cols());
  solved(Eigen::all, place_) = rows;
  cholesky_.solve(context, solved, pattern_.order);
  return solved(Eigen::all, place_);
}

Matrix SparseCholesky::correlate(const Context& context, const Matrix& normals) const {
  Matrix solved = normals;
  cholesky_.backward(context, solved, pattern_.order);
  return solved(Eigen::all, place_);
}

}  // namespace lmmcore
