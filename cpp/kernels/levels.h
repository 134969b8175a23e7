// The k x k algebra of each level, run across levels: one lane is one level.
//
// A level with Z = QR and c = Q'W has V = I + Z D Z', so with I + R D R' = L L':
//   log|V| = 2 log|L|      W'V^-1 W = residual'residual + (L^-1 c)'(L^-1 c)
// Nothing is subtracted, and neither D nor R is inverted. R is upper and L lower triangular.
#pragma once

#include "kernels/pack.h"

namespace lmmcore {
namespace {

// A k x k matrix of packs: in registers when K is fixed, in the scratch space otherwise.
template <int K>
class Block {
 public:
  LMMCORE_INLINE Block(const LevelTile& t, int slot)
      : k_(t.k), shared_(reinterpret_cast<Pack*>(t.scratch) + slot * t.k * t.k) {}
  LMMCORE_INLINE Pack& operator()(int row, int column) {
    return K ? own_[column * K + row] : shared_[column * k_ + row];
  }

 private:
  int k_;
  Pack* shared_;
  Pack own_[K ? K * K : 1];
};

// Each value is between 1 and the largest variance ratio, so eight can be multiplied. Products share a
// logarithm until they are large.
double sum_of_logs(const double* values, Index count) {
  constexpr double kLarge = 1e150;
  double sum = 0, shared = 1;
  for (Index i = 0; i < count;) {
    Pack product = splat(1.0);
    for (const Index end = smaller(i + 8 * kLanes, count); i < end; i += kLanes) product *= load(values + i);
    double lanes[kLanes];
    store(lanes, product);
    for (int lane = 0; lane < kLanes; ++lane) {
      if (shared > kLarge || lanes[lane] > kLarge) {
        sum += log(shared);
        shared = 1;
      }
      shared *= lanes[lane];
    }
  }
  return sum + log(shared);
}

template <int K>
double whiten_levels(const LevelTile t, const double* covariance) {
  const int k = K ? K : t.k;
  Block<K> root(t, 0), half(t, 1), factor(t, 2), inverse(t, 3);
  double* pivots = t.scratch + 4 * k * k * kMaxLanes;
  for (Index i = 0; i < t.count; i += kLanes) {
    const Index level = t.first + i;
    for (int v = 0; v < k; ++v) {
      for (int u = 0; u <= v; ++u) root(u, v) = load(t.root + (v * k + u) * t.stride + level);
    }
    for (int v = 0; v < k; ++v) {
      for (int u = 0; u < k; ++u) {
        Pack sum{};
        for (int w = u; w < k; ++w) sum += root(u, w) * covariance[v * k + w];
        half(u, v) = sum;
      }
    }
    for (int v = 0; v < k; ++v) {
      for (int u = v; u < k; ++u) {
        Pack sum = splat(u == v ? 1.0 : 0.0);
        for (int w = v; w < k; ++w) sum += half(u, w) * root(v, w);
        for (int w = 0; w < v; ++w) sum -= factor(u, w) * factor(v, w);
        if (u == v) {
          const Pack pivot = square_root(sum);
          store(pivots + v * t.count + i, pivot);
          inverse(v, v) = 1.0 / pivot;
        } else {
          factor(u, v) = sum * inverse(v, v);
        }
      }
    }
    for (int v = 0; v < k; ++v) {
      for (int u = v; u < k; ++u) {
        if (u > v) {
          Pack sum{};
          for (int w = v; w < u; ++w) sum -= factor(u, w) * inverse(w, v);
          inverse(u, v) = sum * inverse(u, u);
        }
        store(t.whitener + (v * k + u) * t.stride + level, inverse(u, v));
      }
    }
  }
  return 2 * sum_of_logs(pivots, k * t.count);
}

template <int K>
void fill_tile(const LevelTile t) {
  const int k = K ? K : t.k;
  // A tile's pieces are too short for the processor to see the next ones coming.
  const Index ahead = smaller(t.count, t.stride - t.first - t.count);
  for (int j = 0; j <= t.num_border; ++j) {
    const double* source = j < t.num_border ? t.border + j * k * t.stride : t.response;
    double* column = t.tile + j * k * t.count;
    if (!source) {
      memset(column, 0, k * t.count * sizeof(double));
      continue;
    }
    for (Index i = 0; i < t.count; i += kLanes) {
      const Index level = t.first + i;
      for (int u = 0; u < k; ++u) {
        fetch_ahead(source + u * t.stride + level + ahead);
        Pack sum{};
        for (int v = 0; v <= u; ++v) {
          sum += load(t.whitener + (v * k + u) * t.stride + level) * load(source + v * t.stride + level);
        }
        store(column + u * t.count + i, sum);
      }
    }
  }
}

template <int K>
void score_levels(const LevelTile t, const LevelScores s) {
  const int k = K ? K : t.k;
  const Index height = k * t.count;
  Block<K> shrunk(t, 0), explained(t, 1), rest(t, 2), score(t, 3);
  for (Index i = 0; i < t.count; i += kLanes) {
    const Index level = t.first + i;
    for (int v = 0; v < k; ++v) {
      Pack product{};
      for (int u = 0; u < k; ++u) {
        Pack sum{};
        for (int w = 0; w <= (u < v ? u : v); ++w) {
          sum += load(t.whitener + (w * k + u) * t.stride + level) *
                 load(t.root + (v * k + w) * t.stride + level);
        }
        shrunk(u, v) = sum;
        product += sum * load(s.residual + u * t.count + i);
      }
      score(v, 0) = product;
      store(s.scores + v * t.count + i, product);
    }
    if (!s.weighted) continue;

    for (int v = 0; v < k; ++v) {
      for (int u = v; u < k; ++u) {
        Pack sum = load(s.explained + (v * k + u) * t.count + i);
        for (int j = 0; j < t.num_border; ++j) {
          sum +=
              load(s.weighted + j * height + u * t.count + i) * load(t.tile + j * height + v * t.count + i);
        }
        explained(u, v) = explained(v, u) = sum;
        store(s.explained + (v * k + u) * t.count + i, sum);
        store(s.explained + (u * k + v) * t.count + i, sum);
      }
    }
    for (int v = 0; v < k; ++v) {
      for (int u = 0; u < k; ++u) {
        Pack sum = shrunk(u, v);
        for (int w = 0; w < k; ++w) sum -= explained(u, w) * shrunk(w, v);
        rest(u, v) = sum;
      }
      for (int u = v; u < k; ++u) {
        Pack sum{};
        for (int w = 0; w < k; ++w) sum += shrunk(w, u) * rest(w, v);
        store(s.precision + (v * k + u) * t.count + i, sum);
        store(s.precision + (u * k + v) * t.count + i, sum);
      }
    }
    for (int a = 0; a < s.num_directions; ++a) {
      const double* direction = s.directions + a * k * k;
      for (int u = 0; u < k; ++u) {
        Pack sum{};
        for (int v = 0; v < k; ++v) sum += direction[u * k + v] * score(v, 0);
        rest(u, 0) = sum;
      }
      for (int u = 0; u < k; ++u) {
        Pack sum{};
        for (int v = 0; v < k; ++v) sum += shrunk(u, v) * rest(v, 0);
        store(s.moved + a * height + u * t.count + i, sum);
      }
    }
  }
}

}  // namespace
}  // namespace lmmcore
