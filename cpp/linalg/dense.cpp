#include "linalg/dense.h"

#include <Eigen/Eigenvalues>
#include <cmath>

#include "linalg/reduce.h"

namespace lmmcore::dense {
namespace {

constexpr Index kPanel = 12;
constexpr Index kInnerBlock = 256;
// Larger matrices are taken this many columns at a time, and their rows are shared among the threads.
constexpr Index kWidePanel = 96, kTaskRows = 96, kWideInner = 480;
// Large products are made a tile at a time, from copies of the operands that stay in the second cache.
constexpr Index kTile = 192, kTileInner = 208;
// The copies pay from these sizes on, in every dimension; see bench/dense_kernels.py.
constexpr Index kLeastTiled = 288, kLeastTiledTransposed = 48;

bool use_lapack(const Context& context, Index order) {
  return context.lapack && order >= context.lapack_order;
}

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

// X <- X L^-1.
void backward_panels(const Context& context, Index order, const double* l, Index ld, Index rows, double* x,
                     Index ldx) {
  for (Index end = order; end > 0; end -= kPanel) {
    const Index first = std::max<Index>(end - kPanel, 0);
    subtract(context, rows, order - end, end - first, x + end * ldx, ldx, l + first * ld + end, 1, ld,
             x + first * ldx, ldx);
    for (Index j = end - 1; j >= first; --j) {
      subtract(context, rows, end - j - 1, 1, x + (j + 1) * ldx, ldx, l + j * ld + j + 1, 1, ld, x + j * ldx,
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

// Then the product is symmetric.
bool is_same(const Operand& a, const Operand& b) {
  return a.data() == b.data() && a.rows() == b.rows() && a.cols() == b.cols() &&
         a.outerStride() == b.outerStride();
}

bool lapack_product(const Context& context, char op_a, char op_b, Index rows, Index inner, Index columns,
                    const Operand& a, const Operand& b, double* c) {
  if (!use_lapack(context, std::min({rows, inner, columns}))) return false;
  int m = static_cast<int>(rows), n = static_cast<int>(columns), k = static_cast<int>(inner);
  int lda = static_cast<int>(a.outerStride()), ldb = static_cast<int>(b.outerStride());
  double one = 1, zero = 0;
  if (is_same(a, b)) {
    char lower = 'L';
    context.lapack->dsyrk(&lower, &op_a, &m, &k, &one, const_cast<double*>(a.data()), &lda, &zero, c, &m);
    mirror_lower(MatrixView(c, rows, rows));
    return true;
  }
  context.lapack->dgemm(&op_a, &op_b, &m, &n, &k, &one, const_cast<double*>(a.data()), &lda,
                        const_cast<double*>(b.data()), &ldb, &zero, c, &m);
  return true;
}

// The first `order` columns of the factor of a matrix with `height` rows.
bool small_cholesky(const Context& context, Index height, Index order, double* a, Index lda) {
  for (Index first = 0; first < order; first += kPanel) {
    const Index end = std::min(first + kPanel, order);
    for (Index j = first + 1; j < end; ++j) std::fill(a + j * lda + first, a + j * lda + j, 0.0);
    subtract(context, height - first, first, end - first, a + first, lda, a + first, lda, 1,
             a + first * lda + first, lda);
    for (Index j = first; j < end; ++j) {
      double* column = a + j * lda + j;
      subtract(context, height - j, j - first, 1, a + first * lda + j, lda, a + first * lda + j, lda, 1,
               column, lda);
      if (!(column[0] > 0)) return false;
      VectorView(column, height - j) *= 1 / std::sqrt(column[0]);
    }
  }
  return true;
}

// U = L^-T is upper triangular, and the inverse is U U'.
void small_inverse(const Context& context, Index order, const double* l, double* inverse, Index ld) {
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

// C -= A B for `rows` rows, with B contiguous by column.
void subtract_wide(const Context& context, Index rows, const double* a, Index lda, const Matrix& b, double* c,
                   Index ldc) {
  for (Index first = 0; first < b.rows(); first += kWideInner) {
    subtract(context, rows, std::min(kWideInner, b.rows() - first), b.cols(), a + first * lda, lda,
             b.data() + first, 1, b.rows(), c, ldc);
  }
}

// Calls body(first row, number of rows) for pieces of the rows [first, end).
template <class Body>
void for_rows(const Context& context, Index first, Index end, double work_per_row, Body body) {
  for_each_item(context, (end - first + kTaskRows - 1) / kTaskRows,
                work_per_row * static_cast<double>(end - first) / 8, [&](Index item, int) {
                  body(first + item * kTaskRows, std::min(kTaskRows, end - first - item * kTaskRows));
                });
}

using Strided = Eigen::Map<Matrix, 0, Eigen::OuterStride<>>;
using ConstStrided = Eigen::Map<const Matrix, 0, Eigen::OuterStride<>>;

// C += A B for one tile of C. With `lower`, most of what lies above the diagonal is left out.
template <class Left, class Right>
void add_tile(const Context& context, const Left& a, const Right& b, double* c, Index ldc,
              bool lower = false) {
  constexpr Index kLowerRows = 24;
  const Index rows = a.rows(), columns = b.cols(), step = lower ? kLowerRows : rows;
  Matrix right;
  for (Index first = 0; first < a.cols(); first += kTileInner) {
    const Index inner = std::min(kTileInner, a.cols() - first);
    const Operand left = a.middleCols(first, inner);  // a copy only if A is transposed
    right = b.middleRows(first, inner);
    for (Index row = 0; row < rows; row += step) {
      const Index end = std::min(row + step, rows);
      context.kernels->multiply({end - row, inner, lower ? end : columns, 1.0, left.data() + row,
                                 left.outerStride(), right.data(), 1, inner, c + row, ldc, true});
    }
  }
}

// C = A B. The threads share out the tiles, so no sum depends on their number.
template <class Left, class Right>
void tiled_product(const Context& context, const Left& a, const Right& b, bool symmetric, double* c) {
  MatrixView all(c, a.rows(), b.cols());
  std::vector<std::pair<Index, Index>> corners;
  for (Index column = 0; column < all.cols(); column += kTile) {
    for (Index row = symmetric ? column : 0; row < all.rows(); row += kTile)
      corners.emplace_back(row, column);
  }
  const double work = static_cast<double>(all.size()) * static_cast<double>(a.cols()) / 8;
  for_each_item(context, count_of(corners), work, [&](Index item, int) {
    const auto [row, column] = corners[item];
    const Index rows = std::min(kTile, all.rows() - row), columns = std::min(kTile, all.cols() - column);
    all.block(row, column, rows, columns).setZero();
    add_tile(context, a.middleRows(row, rows), b.middleCols(column, columns), &all(row, column), all.rows(),
             symmetric && row == column);
  });
  if (symmetric) mirror_lower(all);
}

// Calls solve(rows) for a copy of each tile's height of the rows of X, and stores the result.
template <class Solve>
void solve_by_tiles(const Context& context, MatrixView x, Solve solve) {
  const double work = static_cast<double>(x.size()) * static_cast<double>(x.cols()) / 16;
  for_each_item(context, (x.rows() + kTile - 1) / kTile, work, [&](Index item, int) {
    auto part = x.middleRows(item * kTile, std::min(kTile, x.rows() - item * kTile));
    Matrix rows = part;
    solve(rows);
    part = rows;
  });
}

// The kernels vectorise over rows, so a few right-hand sides are turned into columns.
template <class Solve>
void solve_as_columns(Index order, Index count, double* x, Solve solve) {
  if (count == 1) return solve(x);
  Matrix columns = MatrixView(x, count, order).transpose();
  solve(columns.data());
  MatrixView(x, count, order) = columns.transpose();
}

}  // namespace

bool cholesky(const Context& context, Index order, double* a, Index lda) {
  if (use_lapack(context, order)) {
    char lower = 'L';
    int n = static_cast<int>(order), ld = static_cast<int>(lda), info = 0;
    context.lapack->dpotrf(&lower, &n, a, &ld, &info);
    return info == 0;
  }
  if (order <= 2 * kWidePanel) return small_cholesky(context, order, order, a, lda);
  Strided all(a, order, order, Eigen::OuterStride<>(lda));
  for (Index first = 0; first < order; first += kWidePanel) {
    context.poll();
    const Index width = std::min(kWidePanel, order - first);
    const Matrix earlier = all.block(first, 0, width, first).transpose();
    double* panel = a + first * lda;
    all.block(first, first, width, width).triangularView<Eigen::StrictlyUpper>().setZero();
    subtract_wide(context, width, a + first, lda, earlier, panel + first, lda);
    if (!small_cholesky(context, width, width, panel + first, lda)) return false;
    for_rows(context, first + width, order, static_cast<double>(width * (first + width)),
             [&](Index row, Index count) {
               subtract_wide(context, count, a + row, lda, earlier, panel + row, lda);
               forward_panels(context, width, panel + first, lda, panel + row, lda,
                              [count](Index) { return count; });
             });
  }
  return true;
}

bool cholesky_panel(const Context& context, Index height, Index width, double* a) {
  if (height <= width + 2 * kTaskRows) return small_cholesky(context, height, width, a, height);
  if (!small_cholesky(context, width, width, a, height)) return false;
  for_rows(context, width, height, static_cast<double>(width * width) / 2, [&](Index row, Index count) {
    forward_panels(context, width, a, height, a + row, height, [count](Index) { return count; });
  });
  return true;
}

// From the last panel back: with W = L21 L11^-1, S21 = -S22 W and S11 = (L11 L11')^-1 - W'S21.
void invert_cholesky(const Context& context, Index order, const double* l, double* inverse, Index ld) {
  if (use_lapack(context, order)) {
    for (Index j = 0; j < order; ++j) std::copy_n(l + j * ld + j, order - j, inverse + j * ld + j);
    char lower = 'L';
    int n = static_cast<int>(order), lda = static_cast<int>(ld), info = 0;
    context.lapack->dpotri(&lower, &n, inverse, &lda, &info);
    return;
  }
  if (order <= 2 * kWidePanel) return small_inverse(context, order, l, inverse, ld);
  const ConstStrided factor(l, order, order, Eigen::OuterStride<>(ld));
  Strided all(inverse, order, order, Eigen::OuterStride<>(ld));
  for (Index first = (order - 1) / kWidePanel * kWidePanel; first >= 0; first -= kWidePanel) {
    context.poll();
    const Index end = std::min(first + kWidePanel, order), width = end - first;
    Matrix w = factor.block(end, first, order - end, width);
    if (end < order) solve_backward(context, width, l + first * ld + first, ld, w.rows(), w.data());
    for_rows(context, end, order, static_cast<double>(w.size()), [&](Index row, Index count) {
      all.block(row, first, count, width).setZero();
      subtract_wide(context, count, &all(row, end), ld, w, &all(row, first), ld);
      all.block(first, row, width, count) = all.block(row, first, count, width).transpose();
    });
    small_inverse(context, width, l + first * ld + first, &all(first, first), ld);
    mirror_lower(all.block(first, first, width, width));
    if (end < order) subtract_wide(context, width, &all(first, end), ld, w, &all(first, first), ld);
    mirror_lower(all.block(first, first, width, width));
  }
}

void solve_forward(const Context& context, Index order, const double* l, Index ld, Index count, double* x) {
  if (count < kMaxLanes) {
    return solve_as_columns(order, count, x, [&](double* columns) {
      for (Index first = 0; first < order; first += kPanel) {
        const Index end = std::min(first + kPanel, order);
        for (double* one = columns; one < columns + count * order; one += order) {
          for (Index j = first; j < end; ++j) {
            const double value = one[j] /= l[j * ld + j];
            for (Index i = j + 1; i < end; ++i) one[i] -= value * l[j * ld + i];
          }
        }
        subtract(context, order - end, end - first, count, l + first * ld + end, ld, columns + first, 1,
                 order, columns + end, order);
      }
    });
  }
  if (use_lapack(context, order)) return lapack_solve(context, 'T', order, l, ld, count, x);
  if (std::min(order, count) < kLeastTiled)
    return forward_panels(context, order, l, ld, x, count, [count](Index) { return count; });
  const ConstStrided factor(l, order, order, Eigen::OuterStride<>(ld));
  solve_by_tiles(context, MatrixView(x, count, order), [&](Matrix& rows) {
    const Index height = rows.rows();
    for (Index first = 0; first < order; first += kWidePanel) {
      const Index width = std::min(kWidePanel, order - first);
      const Matrix earlier = factor.block(first, 0, width, first).transpose();
      subtract_wide(context, height, rows.data(), height, earlier, &rows(0, first), height);
      forward_panels(context, width, l + first * ld + first, ld, &rows(0, first), height,
                     [height](Index) { return height; });
    }
  });
}

void solve_backward(const Context& context, Index order, const double* l, Index ld, Index count, double* x) {
  if (count < kMaxLanes) {
    return solve_as_columns(order, count, x, [&](double* columns) {
      for (Index end = order; end > 0; end -= kPanel) {
        const Index first = std::max<Index>(end - kPanel, 0);
        double sums[kPanel * kMaxLanes];
        std::fill_n(sums, kPanel * count, 0.0);
        context.kernels->cross({order - end, l + first * ld + end, ld, end - first, columns + end, order,
                                count, sums, kPanel, false});
        for (Index c = 0; c < count; ++c) {
          double* one = columns + c * order;
          for (Index j = end - 1; j >= first; --j) {
            double sum = sums[c * kPanel + j - first];
            for (Index i = j + 1; i < end; ++i) sum += l[j * ld + i] * one[i];
            one[j] = (one[j] - sum) / l[j * ld + j];
          }
        }
      }
    });
  }
  if (use_lapack(context, order)) return lapack_solve(context, 'N', order, l, ld, count, x);
  if (std::min(order, count) < kLeastTiled) return backward_panels(context, order, l, ld, count, x, count);
  const ConstStrided factor(l, order, order, Eigen::OuterStride<>(ld));
  solve_by_tiles(context, MatrixView(x, count, order), [&](Matrix& rows) {
    const Index height = rows.rows();
    for (Index end = order; end > 0; end -= kWidePanel) {
      const Index first = std::max<Index>(end - kWidePanel, 0);
      const Matrix later = factor.block(end, first, order - end, end - first);
      subtract_wide(context, height, rows.data() + end * height, height, later, &rows(0, first), height);
      backward_panels(context, end - first, l + first * ld + first, ld, height, &rows(0, first), height);
    }
  });
}

void times_transpose(const Context& context, const Operand& a, const Operand& b, double* c) {
  if (lapack_product(context, 'N', 'T', a.rows(), a.cols(), b.rows(), a, b, c)) return;
  if (std::min({a.rows(), a.cols(), b.rows()}) >= kLeastTiled)
    return tiled_product(context, a, b.transpose(), is_same(a, b), c);
  if (is_same(a, b) && a.rows() > 64) {
    for (Index row = 0; row < a.rows(); row += 32) {
      const Index end = std::min(row + 32, a.rows());
      context.kernels->multiply({end - row, a.cols(), end, 1.0, a.data() + row, a.outerStride(), a.data(),
                                 a.outerStride(), 1, c + row, a.rows(), false});
    }
    return mirror_lower(MatrixView(c, a.rows(), a.rows()));
  }
  Index first = 0;
  do {
    context.kernels->multiply(
        {a.rows(), std::min(kInnerBlock, a.cols() - first), b.rows(), 1.0, a.data() + first * a.outerStride(),
         a.outerStride(), b.data() + first * b.outerStride(), b.outerStride(), 1, c, a.rows(), first > 0});
  } while ((first += kInnerBlock) < a.cols());
}

void transpose_times(const Context& context, const Operand& a, const Operand& b, double* c) {
  if (lapack_product(context, 'T', 'N', a.cols(), a.rows(), b.cols(), a, b, c)) return;
  const bool symmetric = is_same(a, b);
  if (std::min({a.cols(), a.rows(), b.cols()}) >= kLeastTiledTransposed)
    return tiled_product(context, a.transpose(), b, symmetric, c);
  std::fill_n(c, a.cols() * b.cols(), 0.0);
  for (Index first = 0; first < a.rows(); first += 2 * kInnerBlock) {
    context.kernels->cross({std::min(2 * kInnerBlock, a.rows() - first), a.data() + first, a.outerStride(),
                            a.cols(), b.data() + first, b.outerStride(), b.cols(), c, a.cols(), symmetric});
  }
  if (symmetric) mirror_lower(MatrixView(c, a.cols(), a.cols()));
}

void mirror_lower(Eigen::Ref<Matrix> a) {
  constexpr Index kBand = 16;
  for (Index first = 0; first < a.cols(); first += kBand) {
    for (Index j = first + 1; j < a.cols(); ++j) {
      for (Index i = first; i < std::min(first + kBand, j); ++i) a(i, j) = a(j, i);
    }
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

Spectrum spectrum(const Context& context, Matrix symmetric) {
  if (!context.lapack || symmetric.rows() < kLapackSpectrumOrder) return spectrum(symmetric);
  const Index n = symmetric.rows(), room = 1 + 6 * n + 2 * n * n;
  if (room > std::numeric_limits<int>::max())
    throw Error("A matrix of order " + std::to_string(n) + " is too large for LAPACK's eigendecomposition.");
  int order = static_cast<int>(n), size = static_cast<int>(room), num_integers = 3 + 5 * order, info = 0;
  Vector values(n), work(room);
  std::vector<int> integers(num_integers);
  char with_vectors = 'V', lower = 'L';
  context.lapack->dsyevd(&with_vectors, &lower, &order, symmetric.data(), &order, values.data(), work.data(),
                         &size, integers.data(), &num_integers, &info);
  if (info != 0) throw Error("The eigendecomposition of a matrix of order " + std::to_string(n) + " failed.");
  context.poll();
  for (Index j = 0; j < n / 2; ++j) symmetric.col(j).swap(symmetric.col(n - 1 - j));
  return {values.reverse(), std::move(symmetric)};
}

bool solve_positive(const Context& context, Matrix matrix, Vector& x) {
  const Index order = matrix.rows();
  if (!dense::cholesky(context, order, matrix.data(), order)) return false;
  dense::solve_forward(context, order, matrix.data(), order, 1, x.data());
  dense::solve_backward(context, order, matrix.data(), order, 1, x.data());
  return true;
}

}  // namespace lmmcore::dense
