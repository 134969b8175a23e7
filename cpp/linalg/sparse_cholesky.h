// The Cholesky factorisation of one symmetric matrix, in the order that keeps it sparse.
#pragma once

#include "linalg/block_cholesky.h"
#include "linalg/sparse_rows.h"

namespace lmmcore {

class SparseCholesky {
 public:
  // The matrix has both triangles.
  SparseCholesky(const Context& context, const SparseRows& matrix);
  SparseCholesky(const SparseCholesky&) = delete;  // the factor points into it

  // False too if a pivot is no more than rounding error. The other calls need it to be true.
  bool is_definite() const { return is_definite_; }
  double log_det() const;
  Vector inverse_diagonal(const Context& context) const;
  // Each row times the inverse.
  Matrix solve(const Context& context, const Matrix& rows) const;
  // Gives each row of independent standard normal numbers the inverse for its covariance.
  Matrix correlate(const Context& context, const Matrix& normals) const;

 private:
  std::vector<int32_t> place_;  // of each row in the factor
  BlockPattern pattern_;
  BlockCholesky cholesky_;
  bool is_definite_;
};

}  // namespace lmmcore
