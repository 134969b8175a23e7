// Modified Gram-Schmidt within each level: the only arithmetic that needs a level's rows together.
#pragma once

#include "kernels/pack.h"

namespace lmmcore {
namespace {

// A column that keeps less of its squared length than this, within a level, counts as dependent.
constexpr double kDependentInLevel = 1e-17;

// out[j * step] = pivot'columns[j] over `length` rows, for Width columns.
template <int Width>
LMMCORE_INLINE void level_dots(const double* pivot, const double* columns, Index ld, Index length,
                               double* out, Index step) {
  Pack sums[Width] = {};
  for (Index row = 0; row < length; row += kLanes) {
    const Pack q = load(pivot + row) * first_lanes(smaller(length - row, kLanes));
    for (int j = 0; j < Width; ++j) sums[j] += q * load(columns + j * ld + row);
  }
  for (int j = 0; j < Width; ++j) out[j * step] = total(sums[j]);
}

template <int Width>
void dots_by_level(const LevelRows& r, int pivot, int column, double* out) {
  const double* rows = r.rows;
  const int64_t* starts = r.starts;
  const Index ld = r.ld, count = r.num_levels;
  for (Index i = 0; i < count; ++i) {
    const double* first = rows + (starts[i] - starts[0]);
    level_dots<Width>(first + pivot * ld, first + column * ld, ld, starts[i + 1] - starts[i], out + i, count);
  }
}

// out[row] = values[level of row] for Width arrays. Later levels overwrite what spills over.
template <int Width>
void spread_by_level(const LevelRows& r, const double* values, double* out, Index ld) {
  const int64_t* starts = r.starts;
  const Index count = r.num_levels;
  for (Index i = 0; i < count; ++i) {
    for (Index row = starts[i] - starts[0]; row < starts[i + 1] - starts[0]; row += kLanes) {
      for (int j = 0; j < Width; ++j) store(out + j * ld + row, splat(values[j * count + i]));
    }
  }
}

void factor_levels(const LevelRows& r) {
  const int k = r.k, width = k + r.num_others;
  const Index count = r.num_levels, rows = r.starts[count] - r.starts[0];
  double* lengths = r.scratch;         // squared length of each column of Z, before elimination
  double* dots = lengths + k * count;  // by column
  double* spread = r.rows + width * r.ld;
  for (int u = 1; u < k; ++u) dots_by_level<1>(r, u, u, lengths + u * count);

  for (int u = 0; u < k; ++u) {
    for (int j = u; j < width; j += 4) {
      with_size(smaller(width - j, 4), [&](auto size) {
        if constexpr (size.fixed > 0) dots_by_level<size.fixed>(r, u, j, dots + j * count);
      });
    }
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

    double* q = r.rows + u * r.ld;
    for (int j = u; j < width; j += 4) {
      const Index block = smaller(width - j, 4);
      with_size(block, [&](auto size) {
        if constexpr (size.fixed > 0) spread_by_level<size.fixed>(r, dots + j * count, spread, r.ld);
      });
      for (Index b = 0; b < block; ++b) {
        double* __restrict column = r.rows + (j + b) * r.ld;
        const double* __restrict weight = spread + b * r.ld;
        if (j + b == u) {
          for (Index row = 0; row < rows; ++row) column[row] *= weight[row];
        } else {
          for (Index row = 0; row < rows; ++row) column[row] -= q[row] * weight[row];
        }
      }
    }
  }
}

}  // namespace
}  // namespace lmmcore
