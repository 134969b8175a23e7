// Small symmetric matrices and their roots, with an accuracy that does not depend on the units of their rows.
#pragma once

#include "covariance/curve.h"
#include "linalg/dense.h"

namespace lmmcore {

// A root with a column for each eigenvalue of the correlations that is above `rounding` times the order.
Matrix root_of(const Matrix& covariance, double rounding = 4 * kEpsilon);
Matrix root_on_curve(const Curve::Term& term, const Vector& theta);

// That of root root'. It has exact zeros for the columns that the root lacks.
dense::Spectrum spectrum_of_root(Matrix root);

// The lower triangle by column, and back.
Vector lower_triangle(const Matrix& symmetric);
Matrix from_lower_triangle(const Vector& entries);

void append_columns(Matrix& matrix, const Matrix& more);

}  // namespace lmmcore
