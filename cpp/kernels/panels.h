// The kernels of panel_kernels.h.
#pragma once

#include "kernels/pack.h"
#include "kernels/panel_kernels.h"

namespace lmmcore {
namespace {

// The widest vector that divides every panel.
#if defined(__AVX512F__) && !defined(LMMCORE_ONE_LANE)
constexpr int kStripLanes = 4;
typedef double Strip __attribute__((vector_size(kStripLanes * sizeof(double))));
typedef double UnalignedStrip __attribute__((vector_size(sizeof(Strip)), aligned(8), may_alias));
#else
constexpr int kStripLanes = kLanes;
using Strip = Pack;
using UnalignedStrip = Unaligned;
#endif

LMMCORE_INLINE Strip load_strip(const double* from) { return *reinterpret_cast<const UnalignedStrip*>(from); }

LMMCORE_INLINE void update_strip(double* to, Update update, Strip value) {
  if (update != Update::assign)
    value = update == Update::add ? load_strip(to) + value : load_strip(to) - value;
  *reinterpret_cast<UnalignedStrip*>(to) = value;
}

// Calls body(Size<strips>{}, lane) for slices that cover the width and fit in the registers.
template <class Body>
LMMCORE_INLINE void for_each_slice(Index width, Body body) {
  Index lane = 0;
  for (; lane + 16 <= width; lane += 16) body(Size<16 / kStripLanes>{}, lane);
  if (lane + 8 <= width) body(Size<8 / kStripLanes>{}, lane), lane += 8;
  if (lane < width) body(Size<4 / kStripLanes>{}, lane);
}

// Narrow slices keep several sums, as each addition must wait for the last.
template <int Strips>
void gather_scalars(const BlockRows a, const double* x, Index width, Update update, double* out) {
  constexpr int kWays = Strips >= 4 ? 1 : Strips >= 2 ? 2 : 4;
  for (Index i = 0; i < a.count; ++i, out += width) {
    Strip sums[kWays][Strips] = {};
    const auto add = [&](int way, int64_t e) {
      const double* from = x + a.column[e] * width;
      for (int s = 0; s < Strips; ++s) sums[way][s] += a.values[e] * load_strip(from + s * kStripLanes);
    };
    int64_t e = a.begin[i];
    const int64_t end = a.end[i];
    for (; e + kWays <= end; e += kWays) {
      for (int way = 0; way < kWays; ++way) add(way, e + way);
    }
    for (; e < end; ++e) add(0, e);
    for (int s = 0; s < Strips; ++s) {
      for (int way = 1; way < kWays; ++way) sums[0][s] += sums[way][s];
      update_strip(out + s * kStripLanes, update, sums[0][s]);
    }
  }
}

// `Rows` rows of each block, from row u on.
template <int Strips, int Rows>
void gather_blocks(const BlockRows a, int u, const double* x, Index width, Update update, double* out) {
  const Index k = a.block_columns, size = a.block_rows * k;
  for (Index i = 0; i < a.count; ++i) {
    Strip sums[Rows][Strips] = {};
    for (int64_t e = a.begin[i]; e < a.end[i]; ++e) {
      const double *from = x + a.column[e] * k * width, *block = a.values + e * size + u * k;
      for (Index v = 0; v < k; ++v, from += width) {
        for (int r = 0; r < Rows; ++r) {
          for (int s = 0; s < Strips; ++s)
            sums[r][s] += block[r * k + v] * load_strip(from + s * kStripLanes);
        }
      }
    }
    for (int r = 0; r < Rows; ++r) {
      for (int s = 0; s < Strips; ++s)
        update_strip(out + (i * a.block_rows + u + r) * width + s * kStripLanes, update, sums[r][s]);
    }
  }
}

void gather_panel(const BlockRows& a, const double* x, Index width, Update update, double* out) {
  for_each_slice(width, [&](auto strips, Index lane) {
    if (a.block_rows == 1 && a.block_columns == 1)
      return gather_scalars<strips.fixed>(a, x + lane, width, update, out + lane);
    int u = 0;
    for (; u + 2 <= a.block_rows; u += 2)
      gather_blocks<strips.fixed, 2>(a, u, x + lane, width, update, out + lane);
    if (u < a.block_rows) gather_blocks<strips.fixed, 1>(a, u, x + lane, width, update, out + lane);
  });
}

void scale_panel(const LevelBlocks& given, const double* x, Index width, Update update, double* out) {
  const LevelBlocks a = given;
  const Index k = a.k, row_step = a.is_transposed ? 1 : k, column_step = a.is_transposed ? k : 1;
  if (k == 1) {
    for (Index i = 0; i < a.count; ++i) {
      const double value = a.values[i];
      for (Index at = i * width; at < (i + 1) * width; at += kStripLanes)
        update_strip(out + at, update, value * load_strip(x + at));
    }
    return;
  }
  for (Index i = 0; i < a.count; ++i, x += k * width) {
    for (Index u = 0; u < k; ++u, out += width) {
      const double* row = a.values + i * k * k + u * row_step;
      for (Index lane = 0; lane < width; lane += kStripLanes) {
        Strip sum = {};
        for (Index v = 0; v < k; ++v) sum += row[v * column_step] * load_strip(x + v * width + lane);
        update_strip(out + lane, update, sum);
      }
    }
  }
}

// K is the size of square blocks, or 0 for any.
template <int K>
void sandwich_blocks(const BlockRows a, const double* middle, double* __restrict out) {
  const Index rows = K ? K : a.block_rows, k = K ? K : a.block_columns;
  for (Index i = 0; i < a.count; ++i, out += rows * rows) {
    double own[K ? K * K : 1];
    double* sums = K ? own : out;
    for (Index entry = 0; entry < rows * rows; ++entry) sums[entry] = 0;
    for (int64_t e = a.begin[i]; e < a.end[i]; ++e) {
      const double *block = a.values + e * rows * k, *inner = middle + a.column[e] * k * k;
      for (Index u = 0; u < rows; ++u) {
        for (Index w = 0; w < k; ++w) {
          double half = block[u * k] * inner[w];
          for (Index v = 1; v < k; ++v) half += block[u * k + v] * inner[v * k + w];
          for (Index v = 0; v < rows; ++v) sums[u * rows + v] += half * block[v * k + w];
        }
      }
    }
    for (Index entry = 0; entry < K * K; ++entry) out[entry] = own[entry];
  }
}

void sandwich_rows(const BlockRows& a, const double* middle, double* out) {
  const int k = a.block_rows == a.block_columns ? a.block_rows : 0;
  (k == 1 ? sandwich_blocks<1> : k == 2 ? sandwich_blocks<2> : sandwich_blocks<0>)(a, middle, out);
}

void dot_panels(Index count, int k, const double* a, const double* b, Index width, double* sums) {
  for (Index entry = 0; entry < k * k; ++entry) {
    for_each_slice(width, [&](auto strips, Index lane) {
      Strip own[strips.fixed] = {};
      const double *left = a + entry / k * width + lane, *right = b + entry % k * width + lane;
      for (Index at = 0; at < count * k * width; at += k * width) {
        for (int s = 0; s < strips.fixed; ++s)
          own[s] += load_strip(left + at + s * kStripLanes) * load_strip(right + at + s * kStripLanes);
      }
      for (int s = 0; s < strips.fixed; ++s)
        update_strip(sums + entry * width + lane + s * kStripLanes, Update::add, own[s]);
    });
  }
}

void combine_panels(Index count, Index width, const double* x_weights, const double* x,
                    const double* y_weights, double* y) {
  for (Index lane = 0; lane < width; lane += kStripLanes) {
    const Strip of_x = load_strip(x_weights + lane), of_y = load_strip(y_weights + lane);
    for (Index at = lane; at < count * width; at += width)
      update_strip(y + at, Update::assign, of_x * load_strip(x + at) + of_y * load_strip(y + at));
  }
}

// A product of many pivots, as a logarithm that is taken only now and then.
struct LogProduct {
  double sum = 0, product = 1;

  void multiply(double pivot) {
    product *= pivot;
    if (product < 1e100) return;
    sum += log(product);
    product = 1;
  }
  double value() const { return sum + log(product); }
};

// With I + R G R = L L' for the root R: H = R L^-T.
double eliminate_levels(const LevelElimination& e) {
  const Index k = e.k;
  LogProduct pivots;
  if (k == 1) {
    const double variance = e.root[0] * e.root[0];
    for (Index i = 0; i < e.count; ++i) {
      const double pivot = 1 + e.gram[i] * variance;
      e.shrinker[i] = 1 / pivot;
      e.posterior[i] = variance * e.shrinker[i];
      e.precision[i] = e.gram[i] * e.shrinker[i];
      e.half[i] = sqrt(e.posterior[i]);
      pivots.multiply(pivot > 0 ? pivot : NAN);
    }
    return pivots.value();
  }
  // out = a b', for blocks.
  const auto times_transpose = [k](const double* a, const double* b, double* out) {
    for (Index u = 0; u < k; ++u) {
      for (Index v = 0; v < k; ++v) {
        double sum = 0;
        for (Index w = 0; w < k; ++w) sum += a[u * k + w] * b[v * k + w];
        out[u * k + v] = sum;
      }
    }
  };
  double *loaded = e.scratch, *lower = e.scratch + k * k;
  for (Index at = 0; at < e.count * k * k; at += k * k) {
    const double* gram = e.gram + at;
    double *half = e.half + at, *shrinker = e.shrinker + at;
    times_transpose(e.root, gram, loaded);
    times_transpose(loaded, e.root, lower);
    for (Index j = 0; j < k; ++j) {
      lower[j * k + j] += 1;
      for (Index u = j; u < k; ++u) {
        for (Index w = 0; w < j; ++w) lower[u * k + j] -= lower[u * k + w] * lower[j * k + w];
      }
      const double pivot = lower[j * k + j] > 0 ? lower[j * k + j] : NAN, inverse = 1 / sqrt(pivot);
      pivots.multiply(pivot);
      for (Index u = j; u < k; ++u) lower[u * k + j] *= inverse;
      for (Index u = 0; u < k; ++u) {
        double rest = e.root[u * k + j];
        for (Index w = 0; w < j; ++w) rest -= half[u * k + w] * lower[j * k + w];
        half[u * k + j] = rest * inverse;
      }
    }
    times_transpose(half, half, e.posterior + at);
    times_transpose(gram, e.posterior + at, shrinker);
    for (Index entry = 0; entry < k * k; ++entry) shrinker[entry] = (entry % (k + 1) == 0) - shrinker[entry];
    times_transpose(shrinker, gram, e.precision + at);
  }
  return pivots.value();
}

constexpr PanelKernels kPanelKernels = {gather_panel, scale_panel,    sandwich_rows,
                                        dot_panels,   combine_panels, eliminate_levels};

}  // namespace
}  // namespace lmmcore
