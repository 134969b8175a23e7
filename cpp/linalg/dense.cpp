#include "linalg/dense.h"

#include <Eigen/Eigenvalues>
#include <cmath>

#include "linalg/buffer.h"

namespace lmmcore::dense {
namespace {

constexpr Index kPanel = 8;
constexpr Index kInnerBlock = 256;

bool use_lapack(const Context& context, Index order) { return context.lapack && order >= kLapackOrder; }

// C -= A B with B(i, j) at b[i * row_step + j * column_step].
void subtract(const Context& context, Index rows, Index inner, Index columns, const double* a, Index lda,
              const double* b, Index row_step, Index column_step, double* c, Index ldc) {
  if (inner > 0) {
    context.kernels->multiply({rows, inner, columns, -1.0, a, lda, b, row_step, column_step, c, ldc, true});
  }
}

// X <- X L^-T for columns of height(j) rows.
template <class Height>
void forward_panels(const Context& context, Index order, const double* l, Index ld, double* x, Index ldx,
                    Height height) {
  for (Index first = 0; first < order; first += kPanel) {
    const Index end = std::min(first + kPanel, order), rows = height(end);
    subtract(context, rows, first, end - first, x, ldx, l + first, ld, 1, x + first * ldx, ldx);
    for (Index j = first; j < end; ++j) {
      subtract(context, rows, j - first, 1, x + first * ldx, ldx, l + first * ld + j, ld, 1, x + j * ldx,
               ldx);
      VectorView(x + j * ldx, rows) *= 1 / l[j * ld + j];
    }
  }
}

void lapack_solve(const Context& context, char transpose, Index order, const double* l, Index ld, Index count,
                  double* x) {
  char right = 'R', lower = 'L', general = 'N';
  int m = static_cast<int>(count), n = static_cast<int>(order), lda = static_cast<int>(ld);
  double one = 1;
  context.lapack->dtrsm(&right, &lower, &transpose, &general, &m, &n, &one, const_cast<double*>(l), &lda, x,
                        &m);
}

bool lapack_product(const Context& context, char op_a, char op_b, Index rows, Index inner, Index columns,
                    const Operand& a, const Operand& b, double* c) {
  if (!use_lapack(context, std::min({rows, inner, columns}))) return false;
  int m = static_cast<int>(rows), n = static_cast<int>(columns), k = static_cast<int>(inner);
  int lda = static_cast<int>(a.outerStride()), ldb = static_cast<int>(b.outerStride());
  double one = 1, zero = 0;
  context.lapack->dgemm(&op_a, &op_b, &m, &n, &k, &one, const_cast<double*>(a.data()), &lda,
                        const_cast<double*>(b.data()), &ldb, &zero, c, &m);
  return true;
}

// The kernels vectorise over right-hand sides, so a few of them are solved one by one instead.
template <class Solve>
void solve_each(Index order, Index count, double* x, Solve solve) {
  if (count == 1) return solve(x);
  MatrixView all(x, count, order);
  Vector one(order);
  for (Index i = 0; i < count; ++i) {
    one = all.row(i).transpose();
    solve(one.data());
    all.row(i) = one.transpose();
  }
}

}  // namespace

bool cholesky(const Context& context, Index order, double* a, Index lda) {
  if (use_lapack(context, order)) {
    char lower = 'L';
    int n = static_cast<int>(order), ld = static_cast<int>(lda), info = 0;
    context.lapack->dpotrf(&lower, &n, a, &ld, &info);
    return info == 0;
  }
  for (Index first = 0; first < order; first += kPanel) {
    const Index end = std::min(first + kPanel, order);
    for (Index j = first + 1; j < end; ++j) std::fill(a + j * lda + first, a + j * lda + j, 0.0);
    subtract(context, order - first, first, end - first, a + first, lda, a + first, lda, 1,
             a + first * lda + first, lda);
    for (Index j = first; j < end; ++j) {
      double* column = a + j * lda + j;
      subtract(context, order - j, j - first, 1, a + first * lda + j, lda, a + first * lda + j, lda, 1,
               column, lda);
      if (!(column[0] > 0)) return false;
      VectorView(column, order - j) *= 1 / std::sqrt(column[0]);
    }
  }
  return true;
}

void invert_cholesky(const Context& context, Index order, const double* l, double* inverse, Index ld) {
  if (use_lapack(context, order)) {
    for (Index j = 0; j < order; ++j) std::copy_n(l + j * ld + j, order - j, inverse + j * ld + j);
    char lower = 'L';
    int n = static_cast<int>(order), lda = static_cast<int>(ld), info = 0;
    context.lapack->dpotri(&lower, &n, inverse, &lda, &info);
    return;
  }
  // U = L^-T is upper triangular, and the inverse is U U'.
  const Index height = round_up(order, kMaxLanes);
  Buffer<double> upper(height * order, 0.0);
  double* u = upper.data();
  for (Index j = 0; j < order; ++j) u[j * height + j] = 1;
  forward_panels(context, order, l, ld, u, height, [](Index end) { return round_up(end, kMaxLanes); });
  for (Index first = 0; first < order; first += 32) {
    const Index end = std::min(first + 32, order);
    const double* from = u + first * height;
    context.kernels->multiply({end - first, order - first, end, 1.0, from + first, height, from, height, 1,
                               inverse + first, ld, false});
  }
}

void solve_forward(const Context& context, Index order, const double* l, Index ld, Index count, double* x) {
  if (count < kMaxLanes) {
    return solve_each(order, count, x, [&](double* one) {
      for (Index j = 0; j < order; ++j) {
        const double* column = l + j * ld;
        const double value = one[j] /= column[j];
        for (Index i = j + 1; i < order; ++i) one[i] -= value * column[i];
      }
    });
  }
  if (use_lapack(context, order)) return lapack_solve(context, 'T', order, l, ld, count, x);
  forward_panels(context, order, l, ld, x, count, [count](Index) { return count; });
}

void solve_backward(const Context& context, Index order, const double* l, Index ld, Index count, double* x) {
  if (count < kMaxLanes) {
    return solve_each(order, count, x, [&](double* one) {
      for (Index j = order - 1; j >= 0; --j) {
        const double* column = l + j * ld + j;
        const Index below = order - j - 1;
        one[j] =
            (one[j] - ConstVectorView(column + 1, below).dot(VectorView(one + j + 1, below))) / column[0];
      }
    });
  }
  if (use_lapack(context, order)) return lapack_solve(context, 'N', order, l, ld, count, x);
  for (Index end = order; end > 0; end -= kPanel) {
    const Index first = std::max<Index>(end - kPanel, 0);
    subtract(context, count, order - end, end - first, x + end * count, count, l + first * ld + end, 1, ld,
             x + first * count, count);
    for (Index j = end - 1; j >= first; --j) {
      subtract(context, count, end - j - 1, 1, x + (j + 1) * count, count, l + j * ld + j + 1, 1, ld,
               x + j * count, count);
      VectorView(x + j * count, count) *= 1 / l[j * ld + j];
    }
  }
}

void times_transpose(const Context& context, const Operand& a, const Operand& b, double* c) {
  if (lapack_product(context, 'N', 'T', a.rows(), a.cols(), b.rows(), a, b, c)) return;
  Index first = 0;
  do {
    context.kernels->multiply(
        {a.rows(), std::min(kInnerBlock, a.cols() - first), b.rows(), 1.0, a.data() + first * a.outerStride(),
         a.outerStride(), b.data() + first * b.outerStride(), b.outerStride(), 1, c, a.rows(), first > 0});
  } while ((first += kInnerBlock) < a.cols());
}

void transpose_times(const Context& context, const Operand& a, const Operand& b, double* c) {
  if (lapack_product(context, 'T', 'N', a.cols(), a.rows(), b.cols(), a, b, c)) return;
  const bool symmetric = a.data() == b.data() && a.cols() == b.cols();
  std::fill_n(c, a.cols() * b.cols(), 0.0);
  for (Index first = 0; first < a.rows(); first += 2 * kInnerBlock) {
    context.kernels->cross({std::min(2 * kInnerBlock, a.rows() - first), a.data() + first, a.outerStride(),
                            a.cols(), b.data() + first, b.outerStride(), b.cols(), c, a.cols(), symmetric});
  }
  if (symmetric) mirror_lower(MatrixView(c, a.cols(), a.cols()));
}

void mirror_lower(Eigen::Ref<Matrix> a) {
  for (Index j = 1; j < a.cols(); ++j) {
    for (Index i = 0; i < j; ++i) a(i, j) = a(j, i);
  }
}

Spectrum spectrum(const Matrix& symmetric) {
  if (symmetric.rows() <= 1) return {symmetric.diagonal(), Matrix::Ones(symmetric.rows(), symmetric.rows())};
  if (symmetric.rows() == 2) {
    // One Jacobi rotation.
    const double a = symmetric(0, 0), b = symmetric(1, 0), d = symmetric(1, 1);
    const double theta = b == 0 ? kInfinity : (d - a) / (2 * b);
    const double t = std::copysign(1.0, theta) / (std::abs(theta) + std::sqrt(theta * theta + 1));
    const double c = 1 / std::sqrt(t * t + 1), s = t * c;
    Spectrum result{Vector(2), Matrix(2, 2)};
    const int first = a - t * b >= d + t * b ? 0 : 1;
    result.values[first] = a - t * b;
    result.values[1 - first] = d + t * b;
    result.vectors.col(first) << c, -s;
    result.vectors.col(1 - first) << s, c;
    return result;
  }
  const Eigen::SelfAdjointEigenSolver<Matrix> solver(symmetric);
  return {solver.eigenvalues().reverse(), solver.eigenvectors().rowwise().reverse()};
}

}  // namespace lmmcore::dense
