// Cholesky factorisation of a positive semi-definite matrix that keeps the earliest independent
// columns and pivots the others to the end, as R's QR does.
#pragma once

#include <functional>
#include <vector>

#include "linalg/types.h"

namespace lmmcore {

// One column, regressed on the columns kept before it.
struct Pivot {
  int column;
  double remainder;  // its squared residual
  // The squared size of the terms that cancelled in the residual: rounding leaves epsilon times this.
  double cancelled;
};

struct PivotedCholesky {
  std::vector<int> kept;
  // A = factor' factor, but for the remainders of dropped columns. A row per kept column.
  Matrix factor;
  // Unit upper triangular. Column j combines the kept columns before j, and j, into j's residual.
  Matrix residuals;
};

PivotedCholesky pivoted_cholesky(const Matrix& symmetric, const std::function<bool(const Pivot&)>& keep);

// Keeps a column whose remainder is above `tolerance` times what cancelled.
PivotedCholesky pivoted_cholesky(const Matrix& symmetric, double tolerance);

}  // namespace lmmcore
