// Register-blocked matrix products for operands that fit in cache.
#pragma once

#include "kernels/pack.h"

namespace lmmcore {
namespace {

constexpr int kRowPacks = kLanes == 8 ? 4 : kLanes == 4 ? 3 : 2;
// A packed panel of A fills about half of the first cache.
constexpr Index kPackedInner = 2560 / (kRowPacks * kLanes);

// Packs x Columns of the product at (row, column). The first `done` rows are left as they are.
template <int Packs, int Columns>
LMMCORE_INLINE void multiply_block(const Product& p, Index row, Index column, Index done = 0) {
  Pack sums[Columns][Packs] = {};
  const double* a = p.a + row;
  const double* b = p.b + column * p.b_column_step;
  for (Index l = 0; l < p.inner; ++l, a += p.lda, b += p.b_row_step) {
    LMMCORE_UNROLLED for (int j = 0; j < Columns; ++j) {
      const Pack weight = splat(b[j * p.b_column_step]);
      LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) sums[j][i] += load(a + i * kLanes) * weight;
    }
  }
  LMMCORE_UNROLLED for (int j = 0; j < Columns; ++j) {
    LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) {
      double* c = p.c + (column + j) * p.ldc + row + i * kLanes;
      Pack value = p.alpha * sums[j][i];
      if (p.accumulate) {
        store(c, load(c) + (done ? value * (1.0 - first_lanes(done)) : value));
      } else {
        store(c, value);
      }
    }
  }
}

template <int Packs>
void multiply_rows(const Product& given, Index row, Index done = 0) {
  const Product p = given;
  Index column = 0;
  for (; column + 4 <= p.columns; column += 4) multiply_block<Packs, 4>(p, row, column, done);
  if (p.columns - column == 3) multiply_block<Packs, 3>(p, row, column, done);
  if (p.columns - column == 2) multiply_block<Packs, 2>(p, row, column, done);
  if (p.columns - column == 1) multiply_block<Packs, 1>(p, row, column, done);
}

// With many columns it pays to copy the rows of A to aligned, consecutive memory.
template <int Packs>
void multiply_packed(const Product& p, Index row, Index done = 0) {
  constexpr int kWide = kLanes == 8 ? 6 : 4;
  if (p.columns < 12 || p.inner < 16) return multiply_rows<Packs>(p, row, done);
  alignas(64) double panel[kPackedInner * Packs * kLanes];
  const Index parts = (p.inner + kPackedInner - 1) / kPackedInner;
  for (Index part = 0; part < parts; ++part) {
    const Index first = p.inner * part / parts, inner = p.inner * (part + 1) / parts - first;
    for (Index l = 0; l < inner; ++l) {
      for (int i = 0; i < Packs; ++i)
        store(panel + (l * Packs + i) * kLanes, load(p.a + (first + l) * p.lda + row + i * kLanes));
    }
    Product rest{Packs * kLanes,
                 inner,
                 p.columns,
                 p.alpha,
                 panel,
                 Packs * kLanes,
                 p.b + first * p.b_row_step,
                 p.b_row_step,
                 p.b_column_step,
                 p.c + row,
                 p.ldc,
                 p.accumulate || part > 0};
    // Rows that are done hold their whole sums, which a first part must not replace.
    if (done && !rest.accumulate) {
      for (Index j = 0; j < p.columns; ++j)
        memset(rest.c + j * p.ldc + done, 0, (kLanes - done) * sizeof(double));
      rest.accumulate = true;
    }
    // The next panel is fetched a few columns at a time, behind the arithmetic.
    const bool is_last = part + 1 == parts;
    const double* next = is_last ? p.a + smaller(row + Packs * kLanes, p.rows - Packs * kLanes)
                                 : p.a + (first + inner) * p.lda + row;
    const Index share = inner * kWide / p.columns + 1;
    for (Index l = 0; rest.columns >= kWide;
         rest.columns -= kWide, rest.b += kWide * rest.b_column_step, rest.c += kWide * rest.ldc) {
      for (const Index end = smaller(l + share, inner - 1); l < end; ++l) {
        for (int i = 0; i <= Packs * kLanes; i += 8) fetch_ahead(next + l * p.lda + i);
      }
      multiply_block<Packs, kWide>(rest, 0, 0, done);
    }
    multiply_rows<Packs>(rest, 0, done);
  }
}

// The first rows of a product with few terms, where starting a block would take as long as its arithmetic.
// Returns how many are done.
Index multiply_shallow(const Product& given) {
  constexpr Index kStep = kRowPacks * kLanes;
  const Product p = given;
  const Index rows = p.rows / kStep * kStep;
  for (Index column = 0; column < p.columns; column += 3) {
    with_size(smaller(p.columns - column, 3), [&](auto size) {
      if constexpr (size.fixed > 0 && size.fixed <= 3) {
        for (Index row = 0; row < rows; row += kStep) multiply_block<kRowPacks, size.fixed>(p, row, column);
      }
    });
  }
  return rows;
}

void multiply(const Product& p) {
  if (p.rows < kLanes) {
    for (Index j = 0; j < p.columns; ++j) {
      for (Index i = 0; i < p.rows; ++i) {
        double sum = 0;
        for (Index l = 0; l < p.inner; ++l) {
          sum += p.a[l * p.lda + i] * p.b[l * p.b_row_step + j * p.b_column_step];
        }
        double& c = p.c[j * p.ldc + i];
        c = p.accumulate ? c + p.alpha * sum : p.alpha * sum;
      }
    }
    return;
  }
  constexpr Index kShallow = 16, kCachedNumbers = 4096;
  Index row = p.inner < kShallow && p.rows * p.inner <= kCachedNumbers ? multiply_shallow(p) : 0;
  for (; row + kRowPacks * kLanes <= p.rows; row += kRowPacks * kLanes) multiply_packed<kRowPacks>(p, row);
  for (; row + 2 * kLanes <= p.rows; row += 2 * kLanes) multiply_packed<2>(p, row);
  for (; row + kLanes <= p.rows; row += kLanes) multiply_packed<1>(p, row);
  // The last rows share a register with rows that are done.
  if (row < p.rows) multiply_packed<1>(p, p.rows - kLanes, row + kLanes - p.rows);
}

template <int Left, int Right>
void cross_block(const CrossProduct& p, Index left, Index right) {
  Pack sums[Right][Left] = {};
  const double* a = p.a + left * p.lda;
  const double* b = p.b + right * p.ldb;
  Index row = 0;
  for (; row + kLanes <= p.rows; row += kLanes) {
    LMMCORE_UNROLLED for (int j = 0; j < Right; ++j) {
      const Pack value = load(b + j * p.ldb + row);
      LMMCORE_UNROLLED for (int i = 0; i < Left; ++i) sums[j][i] += load(a + i * p.lda + row) * value;
    }
  }
  if (row < p.rows) {
    const Index last = p.rows - kLanes;
    const Pack fresh = 1.0 - first_lanes(row - last);
    LMMCORE_UNROLLED for (int j = 0; j < Right; ++j) {
      const Pack value = load(b + j * p.ldb + last) * fresh;
      LMMCORE_UNROLLED for (int i = 0; i < Left; ++i) sums[j][i] += load(a + i * p.lda + last) * value;
    }
  }
  LMMCORE_UNROLLED for (int j = 0; j < Right; ++j) {
    LMMCORE_UNROLLED for (int i = 0; i < Left; ++i) p.c[(right + j) * p.ldc + left + i] += total(sums[j][i]);
  }
}

template <int Right>
void cross_columns(const CrossProduct& p, Index right) {
  Index left = p.lower ? right : 0;
  for (; left + 4 <= p.a_columns; left += 4) cross_block<4, Right>(p, left, right);
  if (p.a_columns - left == 3) cross_block<3, Right>(p, left, right);
  if (p.a_columns - left == 2) cross_block<2, Right>(p, left, right);
  if (p.a_columns - left == 1) cross_block<1, Right>(p, left, right);
}

void cross(const CrossProduct& p) {
  if (p.rows < kLanes) {
    for (Index j = 0; j < p.b_columns; ++j) {
      for (Index i = p.lower ? j : 0; i < p.a_columns; ++i) {
        for (Index l = 0; l < p.rows; ++l) p.c[j * p.ldc + i] += p.a[i * p.lda + l] * p.b[j * p.ldb + l];
      }
    }
    return;
  }
  Index right = 0;
  for (; right + kRowPacks <= p.b_columns; right += kRowPacks) cross_columns<kRowPacks>(p, right);
  if (p.b_columns - right == 3) cross_columns<3>(p, right);
  if (p.b_columns - right == 2) cross_columns<2>(p, right);
  if (p.b_columns - right == 1) cross_columns<1>(p, right);
}

}  // namespace
}  // namespace lmmcore
