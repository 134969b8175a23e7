// Dense factorisations and products: LAPACK for large blocks where the host lends it, the vector
// kernels otherwise. Matrices are column-major, and only lower triangles are read.
//
// Which product to use depends on what bounds the dimensions, not on their values in one model:
//
//   dense::       Both factors are matrices, and some dimension grows with the rows or the levels. Eigen is
//                 compiled for the oldest processors and one thread; these have the processor's own vectors,
//                 threads and LAPACK. Inside a task, use the kernels that they are made of.
//   Eigen's own   All others: matrices of effects, fixed columns or parameters, and a matrix times a vector.
//                 Of these, a.lazyProduct(b) suits a loop over levels, as it has no set-up and allocates
//                 nothing.
#pragma once

#include "linalg/context.h"
#include "linalg/types.h"

namespace lmmcore::dense {

// A = L L', in place. False if A is not positive definite.
bool cholesky(const Context& context, Index order, double* a, Index lda);
// The same for the first few columns of a matrix with `height` rows. They are contiguous.
bool cholesky_panel(const Context& context, Index height, Index width, double* a);
// The lower triangle of (L L')^-1.
void invert_cholesky(const Context& context, Index order, const double* l, double* inverse, Index ld);
// Each of the `count` rows of X is a right-hand side: X <- X L^-T (forward) or X L^-1 (backward).
void solve_forward(const Context& context, Index order, const double* l, Index ld, Index count, double* x);
void solve_backward(const Context& context, Index order, const double* l, Index ld, Index count, double* x);
// x <- matrix^-1 x. False if the matrix is not positive definite.
bool solve_positive(const Context& context, Matrix matrix, Vector& x);

using Operand = Eigen::Ref<const Matrix>;
// C = A B' and C = A'B. C is contiguous.
void times_transpose(const Context& context, const Operand& a, const Operand& b, double* c);
void transpose_times(const Context& context, const Operand& a, const Operand& b, double* c);

// Copies the lower triangle to the upper one.
void mirror_lower(Eigen::Ref<Matrix> a);

// A = vectors * diag(values) * vectors', the largest value first.
struct Spectrum {
  Vector values;
  Matrix vectors;
};
Spectrum spectrum(const Matrix& symmetric);
// The same for a matrix that may be large. LAPACK takes those of this order or more, where it is lent.
constexpr Index kLapackSpectrumOrder = 128;
Spectrum spectrum(const Context& context, Matrix symmetric);

}  // namespace lmmcore::dense
