// Modified Gram-Schmidt within each level: the only arithmetic that needs a level's rows together.
#pragma once

#include "kernels/pack.h"

namespace lmmcore {
namespace {

// A column that keeps less of its squared length than this, within a level, counts as dependent.
constexpr double kDependentInLevel = 1e-17;

// Calls body(Size<W>{}, first column) for the columns [first, end), up to eight at a time.
template <class Body>
LMMCORE_INLINE void in_groups(int first, int end, Body body) {
  for (; end - first > 4; first += smaller(end - first, 8)) {
    if (end - first == 5) body(Size<5>{}, first);
    if (end - first == 6) body(Size<6>{}, first);
    if (end - first == 7) body(Size<7>{}, first);
    if (end - first >= 8) body(Size<8>{}, first);
  }
  with_size(end - first, [&](auto size) {
    if constexpr (size.fixed > 0) body(size, first);
  });
}

// As where an effect has a level for each row. The loops over the levels are then those over the rows.
LMMCORE_INLINE bool has_single_rows(const LevelRows& r) {
  return r.starts[r.num_levels] - r.starts[0] == r.num_levels;
}

// out[j * levels + i] = pivot'(column + j) over the rows of level i, for Width columns.
template <int Width>
void dots_by_level(const LevelRows& r, int pivot, int column, double* out) {
  const int64_t* starts = r.starts;
  const Index ld = r.ld, count = r.num_levels;
  if (has_single_rows(r)) {
    for (int j = 0; j < Width; ++j) {
      for (Index i = 0; i < count; ++i)
        out[j * count + i] = r.rows[pivot * ld + i] * r.rows[(column + j) * ld + i];
    }
    return;
  }
  const double *left = r.rows + pivot * ld, *right = r.rows + column * ld;
  for (Index i = 0; i < count; ++i) {
    Pack sums[Width] = {};
    for (Index row = starts[i] - starts[0], end = starts[i + 1] - starts[0]; row < end; row += kLanes) {
      const Pack q = load(left + row) * first_lanes(smaller(end - row, kLanes));
      for (int j = 0; j < Width; ++j) sums[j] += q * load(right + j * ld + row);
    }
    for (int j = 0; j < Width; ++j) out[j * count + i] = total(sums[j]);
  }
}

// Those columns less the pivot times their level's values. Neighbouring levels share registers, and a load
// would wait for the store before it, so every other level is taken first.
template <int Width>
void subtract_by_level(const LevelRows& r, int pivot, int column, const double* values) {
  const int64_t* starts = r.starts;
  const Index ld = r.ld, count = r.num_levels;
  if (has_single_rows(r)) {
    for (int j = 0; j < Width; ++j) {
      for (Index i = 0; i < count; ++i)
        r.rows[(column + j) * ld + i] -= r.rows[pivot * ld + i] * values[j * count + i];
    }
    return;
  }
  const double* left = r.rows + pivot * ld;
  double* right = r.rows + column * ld;
  for (Index parity = 0; parity < 2; ++parity) {
    for (Index i = parity; i < count; i += 2) {
      Pack own[Width];
      for (int j = 0; j < Width; ++j) own[j] = splat(values[j * count + i]);
      for (Index row = starts[i] - starts[0], end = starts[i + 1] - starts[0]; row < end; row += kLanes) {
        const Pack q = load(left + row) * first_lanes(smaller(end - row, kLanes));
        for (int j = 0; j < Width; ++j) store(right + j * ld + row, load(right + j * ld + row) - q * own[j]);
      }
    }
  }
}

// `spread` is scratch. Later levels overwrite what spills over in it.
void scale_by_level(const LevelRows& r, int column, const double* values, double* __restrict spread) {
  const int64_t* starts = r.starts;
  for (Index i = 0; i < r.num_levels && !has_single_rows(r); ++i) {
    for (Index row = starts[i] - starts[0]; row < starts[i + 1] - starts[0]; row += 4 * kLanes)
      for (int j = 0; j < 4; ++j) store(spread + row + j * kLanes, splat(values[i]));
  }
  double* __restrict own = r.rows + column * r.ld;
  const double* by_row = has_single_rows(r) ? values : spread;
  for (Index row = 0, end = starts[r.num_levels] - starts[0]; row < end; ++row) own[row] *= by_row[row];
}

// Each step goes through all levels.
void factor_any_levels(const LevelRows& r) {
  const int k = r.k, width = k + r.num_others;
  const Index count = r.num_levels;
  double* lengths = r.scratch;         // squared length of each column of Z, before elimination
  double* dots = lengths + k * count;  // by column
  for (int u = 1; u < k; ++u) dots_by_level<1>(r, u, u, lengths + u * count);

  for (int u = 0; u < k; ++u) {
    in_groups(u, width, [&](auto size, int j) { dots_by_level<size.fixed>(r, u, j, dots + j * count); });
    double* scale = dots + u * count;
    for (Index i = 0; i < count; ++i) {
      const bool independent = scale[i] > (u ? kDependentInLevel * lengths[u * count + i] : 0.0);
      const double length = sqrt(scale[i]);
      if (r.root) r.root[(u * k + u) * r.stride + i] = independent ? length : 0.0;
      scale[i] = (independent ? 1.0 : 0.0) / (independent ? length : 1.0);
    }
    for (int j = u + 1; j < width; ++j) {
      double* dot = dots + j * count;
      for (Index i = 0; i < count; ++i) dot[i] *= scale[i];
      if (j >= k) memcpy(r.projections + ((j - k) * k + u) * r.stride, dot, count * sizeof(double));
      if (j < k && r.root) memcpy(r.root + (j * k + u) * r.stride, dot, count * sizeof(double));
    }
    scale_by_level(r, u, scale, r.rows + width * r.ld);
    in_groups(u + 1, width,
              [&](auto size, int j) { subtract_by_level<size.fixed>(r, u, j, dots + j * count); });
  }
}

// A level whose columns fit in so many packs is factorised in registers.
constexpr int kMostPacks = 6;

// One level, whose rows fill all but the last of Packs packs. Q is zero in the lanes after them, so the
// next level's rows are stored as they were loaded.
template <int K, int Packs>
LMMCORE_INLINE void factor_short_level(const LevelRows& r, Index level, double* rows, Index num_rows) {
  const Pack own = first_lanes(num_rows - (Packs - 1) * kLanes);
  const auto dot = [](const Pack* a, const Pack* b) {
    Pack sum = a[0] * b[0];
    LMMCORE_UNROLLED for (int i = 1; i < Packs; ++i) sum += a[i] * b[i];
    return total_in_all_lanes(sum);
  };
  Pack q[K][Packs];
  // Returns how much of the unit vector the column had.
  const auto take_out = [&](const Pack* unit, Pack* column) {
    const Pack amount = dot(unit, column);
    LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) column[i] -= unit[i] * amount;
    return first_lane(amount);
  };

  LMMCORE_UNROLLED for (int u = 0; u < K; ++u) {
    double* const z = rows + u * r.ld;
    double* const root = r.root ? r.root + u * K * r.stride + level : nullptr;
    LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) q[u][i] = load(z + i * kLanes);
    const Pack others = q[u][Packs - 1] * (1.0 - own);
    q[u][Packs - 1] *= own;
    const double least = u ? kDependentInLevel * first_lane(dot(q[u], q[u])) : 0.0;
    LMMCORE_UNROLLED for (int v = 0; v < u; ++v) {
      const double amount = take_out(q[v], q[u]);
      if (root) root[v * r.stride] = amount;
    }
    const double squares = first_lane(dot(q[u], q[u])), length = sqrt(squares);
    if (root) root[u * r.stride] = squares > least ? length : 0.0;
    const Pack scale = splat(squares > least ? 1 / length : 0.0);
    LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) {
      q[u][i] *= scale;
      store(z + i * kLanes, i + 1 < Packs ? q[u][i] : q[u][i] + others);
    }
  }
  // Each step waits for the last, so two columns go side by side.
  const auto reduce = [&](auto width, int first) {
    double* const w = rows + (K + first) * r.ld;
    Pack columns[width.fixed][Packs];
    LMMCORE_UNROLLED for (int j = 0; j < width.fixed; ++j) {
      LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) columns[j][i] = load(w + j * r.ld + i * kLanes);
    }
    LMMCORE_UNROLLED for (int u = 0; u < K; ++u) {
      LMMCORE_UNROLLED for (int j = 0; j < width.fixed; ++j)
          r.projections[((first + j) * K + u) * r.stride + level] = take_out(q[u], columns[j]);
    }
    LMMCORE_UNROLLED for (int j = 0; j < width.fixed; ++j) {
      LMMCORE_UNROLLED for (int i = 0; i < Packs; ++i) store(w + j * r.ld + i * kLanes, columns[j][i]);
    }
  };
  int first = 0;
  for (; first + 2 <= r.num_others; first += 2) reduce(Size<2>{}, first);
  if (first < r.num_others) reduce(Size<1>{}, first);
}

// The levels are taken by their number of packs, so that the processor can guess the branches. That also
// keeps most neighbours apart, which share a register.
template <int K, int Packs = 1>
void factor_short_levels(const LevelRows& given, Index longest) {
  const LevelRows r = given;
  constexpr int kAtOnce = 64;
  for (Index first = 0; first < r.num_levels; first += kAtOnce) {
    Index levels[kAtOnce];
    int count = 0;
    for (Index parity = 0; parity < 2; ++parity) {
      for (Index i = first + parity; i < smaller(first + kAtOnce, r.num_levels); i += 2) {
        levels[count] = i;
        count += static_cast<uint64_t>(r.starts[i + 1] - r.starts[i] - 1) / kLanes == Packs - 1;
      }
    }
    for (int n = 0; n < count; ++n) {
      const int64_t* starts = r.starts + levels[n];
      factor_short_level<K, Packs>(r, levels[n], r.rows + (starts[0] - r.starts[0]), starts[1] - starts[0]);
    }
  }
  if constexpr (Packs < kMostPacks) {
    if (longest > Packs * kLanes) factor_short_levels<K, Packs + 1>(given, longest);
  }
}

void factor_levels(const LevelRows& r) {
  Index longest = 0;
  for (Index i = 0; i < r.num_levels; ++i) longest = larger(longest, r.starts[i + 1] - r.starts[i]);
  with_size(r.k, [&](auto size) {
    if constexpr (size.fixed > 0) {
      if (longest > 1 && longest <= kMostPacks * kLanes) return factor_short_levels<size.fixed>(r, longest);
    }
    factor_any_levels(r);
  });
}

}  // namespace
}  // namespace lmmcore
