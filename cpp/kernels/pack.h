// A vector register of doubles. Compilers without vector extensions get one lane. Defining
// LMMCORE_ONE_LANE gives the others that too, so that it can be tested.
#pragma once

#include <math.h>
#include <string.h>

#include "kernels/kernels.h"

#if !defined(__GNUC__)
#define LMMCORE_ONE_LANE
#endif

namespace lmmcore {
namespace {

#if !defined(LMMCORE_ONE_LANE)
#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif
typedef double Pack __attribute__((vector_size(kLanes * sizeof(double))));
// For loads and stores only. A template or `auto` drops the lower alignment, so a variable must not have it.
typedef double Unaligned __attribute__((vector_size(sizeof(Pack)), aligned(8), may_alias));
#define LMMCORE_INLINE inline __attribute__((always_inline))
// An array of packs stays in registers only if all its loops are unrolled early. Otherwise it is cleared in
// memory, which takes longer than a short product.
#define LMMCORE_UNROLLED _Pragma("GCC unroll 8")
#else
constexpr int kLanes = 1;
using Pack = double;
using Unaligned = double;
#define LMMCORE_INLINE inline
#define LMMCORE_UNROLLED
#endif

LMMCORE_INLINE Pack load(const double* from) { return *reinterpret_cast<const Unaligned*>(from); }
LMMCORE_INLINE void store(double* to, Pack value) { *reinterpret_cast<Unaligned*>(to) = value; }
LMMCORE_INLINE void fetch_ahead([[maybe_unused]] const double* address) {
#if defined(__GNUC__)
  __builtin_prefetch(address, 0, 2);
#endif
}
LMMCORE_INLINE Pack splat(double value) { return value - Pack{}; }
LMMCORE_INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
LMMCORE_INLINE Index larger(Index a, Index b) { return a < b ? b : a; }

// 1 in the first `count` lanes (0 to kLanes), 0 in the others.
LMMCORE_INLINE Pack first_lanes(Index count) {
  static const double steps[2 * kMaxLanes] = {1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0};
  return load(steps + kMaxLanes - count);
}

LMMCORE_INLINE double total(Pack v) {
#if defined(LMMCORE_ONE_LANE)
  return v;
#elif defined(__AVX__)
  typedef double Two __attribute__((vector_size(16)));
#if defined(__AVX512F__)
  typedef double Four __attribute__((vector_size(32)));
  const Four four = Four{v[0], v[1], v[2], v[3]} + Four{v[4], v[5], v[6], v[7]};
#else
  const Pack four = v;
#endif
  const Two two = Two{four[0], four[1]} + Two{four[2], four[3]};
  return two[0] + two[1];
#else
  return v[0] + v[1];
#endif
}

LMMCORE_INLINE Pack total_in_all_lanes(Pack v) {
#if !defined(LMMCORE_ONE_LANE) && defined(__AVX__) && !defined(__AVX512F__)
  v += Pack{v[2], v[3], v[0], v[1]};
  return v + Pack{v[1], v[0], v[3], v[2]};
#else
  return splat(total(v));
#endif
}

LMMCORE_INLINE double first_lane(Pack v) {
#if defined(LMMCORE_ONE_LANE)
  return v;
#else
  return v[0];
#endif
}

LMMCORE_INLINE Pack square_root(Pack value) {
  double lanes[kLanes];
  store(lanes, value);
  for (int lane = 0; lane < kLanes; ++lane) lanes[lane] = sqrt(lanes[lane]);
  return load(lanes);
}

// Calls body(Size<K>{}) with K = k where a fixed-size kernel exists, and K = 0 otherwise.
template <int K>
struct Size {
  static constexpr int fixed = K;
};

template <class Body>
LMMCORE_INLINE void with_size(Index k, Body body) {
  switch (k) {
    case 1:
      return body(Size<1>{});
    case 2:
      return body(Size<2>{});
    case 3:
      return body(Size<3>{});
    case 4:
      return body(Size<4>{});
    default:
      return body(Size<0>{});
  }
}

}  // namespace
}  // namespace lmmcore
