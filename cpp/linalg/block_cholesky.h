// Cholesky factorisation, solves and the selected inverse on a BlockPattern.
#pragma once

#include "linalg/block_matrix.h"

namespace lmmcore {

// `limit` restricts an operation to the leading rows and columns, whose factor is the leading part of
// the whole one; the rest of the result is zero. It must not be less than the start of the tail.
class BlockCholesky {
 public:
  explicit BlockCholesky(const BlockPattern& pattern) : factor_(pattern, BlockMatrix::Tail::square) {}

  // Factorises the matrix plus 1 on the first `num_shifted` diagonal entries. False if that is not
  // positive definite.
  bool factorise(const Context& context, const BlockMatrix& matrix, int num_shifted);
  double pivot(int column) const { return factor_.column(column).values[0]; }
  // The last rows and columns of the factor, in the lower triangle.
  Matrix corner(int first) const { return factor_.corner(first); }

  // Each row of x is a right-hand side: forward applies L^-1, backward L^-T, solve both.
  void forward(const Context& context, Matrix& x, int limit) const;
  void backward(const Context& context, Matrix& x, int limit) const;
  void solve(const Context& context, Matrix& x, int limit) const {
    forward(context, x, limit);
    backward(context, x, limit);
  }

  // The entries of the inverse that lie in the pattern (Takahashi's recurrence). Needs a square tail.
  void invert(const Context& context, BlockMatrix& inverse, int limit) const;

 private:
  void subtract_sparse_columns(int column, double* by_row) const;

  BlockMatrix factor_;
};

}  // namespace lmmcore
