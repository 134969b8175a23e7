// Products with the sparse columns that the levels touch. Work is split by column, so that each sum
// has one owner and one order, whatever the number of threads.
#pragma once

#include "kernels/pack.h"

// These loops are short and indirect. Vectorised by the compiler, they take several times as long.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC push_options
#pragma GCC optimize("no-tree-loop-vectorize")
#endif

namespace lmmcore {
namespace {

template <int K>
LMMCORE_INLINE double dot(const double* a, const double* b, int k) {
  double sum = a[0] * b[0];
  for (int u = 1; u < (K ? K : k); ++u) sum += a[u] * b[u];
  return sum;
}

template <int K>
void whiten_links(const LevelTile t, Index count, const Links links, const double* __restrict values,
                  double* __restrict whitened) {
  const int k = K ? K : t.k;
  for (Index level = t.first; level < t.first + count; ++level) {
    const double* whitener = t.whitener + level;
    for (int64_t e = links.level_start[level]; e < links.level_start[level + 1]; ++e) {
      for (int u = 0; u < k; ++u) {
        double sum = 0;
        for (int v = 0; v <= u; ++v) sum += whitener[(v * k + u) * t.stride] * values[e * k + v];
        whitened[e * k + u] = sum;
      }
    }
  }
}

template <int K>
void link_products(const Links links, const double* __restrict values, int column, double* __restrict sums) {
  const int k = K ? K : links.k;
  for (int64_t c = links.column_start[column]; c < links.column_start[column + 1]; ++c) {
    const int64_t own = links.level_start[links.level[c]] + links.offset[c];
    const int64_t end = links.level_start[links.level[c] + 1];
    for (int64_t e = own; e < end; ++e) sums[links.column[e]] += dot<K>(values + own * k, values + e * k, k);
  }
}

template <int K>
void link_block_products(const Links links, const double* __restrict values, int column,
                         const double* __restrict blocks, int width, double* __restrict sums) {
  const int k = K ? K : links.k;
  for (int first = 0; first < width; first += 4 * kLanes) {
    with_size((smaller(width - first, 4 * kLanes) + kLanes - 1) / kLanes, [&](auto packs) {
      Pack own_sums[4] = {};
      for (int64_t c = links.column_start[column]; c < links.column_start[column + 1]; ++c) {
        const double* own = values + (links.level_start[links.level[c]] + links.offset[c]) * k;
        const double* block = blocks + Index{links.level[c]} * width * k + first;
        for (int u = 0; u < k; ++u) {
          for (int i = 0; i < packs.fixed; ++i) own_sums[i] += own[u] * load(block + u * width + i * kLanes);
        }
      }
      double lanes[4 * kLanes] = {};
      for (int i = 0; i < packs.fixed; ++i) store(lanes + i * kLanes, own_sums[i]);
      for (int j = first; j < smaller(width, first + 4 * kLanes); ++j) sums[j] += lanes[j - first];
    });
  }
}

template <int K>
void weigh_links(const Links links, const double* __restrict values, int column,
                 const double* __restrict link_weights, const double* __restrict blocks, int width,
                 const double* __restrict block_weights, double* __restrict weighted) {
  const int k = K ? K : links.k;
  for (int64_t c = links.column_start[column]; c < links.column_start[column + 1]; ++c) {
    const int64_t own = links.level_start[links.level[c]] + links.offset[c];
    const int64_t end = links.level_start[links.level[c] + 1];
    const double* block = blocks + Index{links.level[c]} * width * k;
    double fixed[K ? K : 1];
    double* sum = K ? fixed : weighted + own * k;
    for (int u = 0; u < k; ++u) sum[u] = 0;
    int64_t e = own;
    // Four links a turn shorten the chain of dependent additions.
    for (; e + 4 <= end; e += 4) {
      const int32_t* at = links.column + e;
      const double* value = values + e * k;
      for (int u = 0; u < k; ++u) {
        sum[u] += (link_weights[at[0]] * value[u] + link_weights[at[1]] * value[k + u]) +
                  (link_weights[at[2]] * value[2 * k + u] + link_weights[at[3]] * value[3 * k + u]);
      }
    }
    for (; e < end; ++e) {
      for (int u = 0; u < k; ++u) sum[u] += link_weights[links.column[e]] * values[e * k + u];
    }
    for (int u = 0; u < k; ++u) {
      Pack products{};
      for (int j = 0; j < width; j += kLanes)
        products += load(block_weights + j) * load(block + u * width + j);
      sum[u] += total(products);
    }
    for (int u = 0; u < K; ++u) weighted[own * k + u] = sum[u];
  }
}

template <int K>
void gather_links(const LevelTile t, Index count, const Links links, const double* __restrict values,
                  const double* __restrict weighted, const double* __restrict coefficients,
                  double* __restrict residual, double* __restrict explained) {
  const int k = K ? K : t.k;
  for (Index i = 0; i < count; ++i) {
    for (int64_t e = links.level_start[t.first + i]; e < links.level_start[t.first + i + 1]; ++e) {
      const double* value = values + e * k;
      for (int u = 0; u < k; ++u) residual[u * t.count + i] -= value[u] * coefficients[links.column[e]];
      if (!weighted) continue;
      for (int v = 0; v < k; ++v) {
        for (int u = v; u < k; ++u) {
          explained[(v * k + u) * t.count + i] +=
              value[u] * weighted[e * k + v] + value[v] * weighted[e * k + u];
        }
      }
    }
  }
}

}  // namespace
}  // namespace lmmcore

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC pop_options
#endif
