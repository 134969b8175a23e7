// What only sampling can find: log|S|, and the diagonal blocks of inverses. A probe z has random signs.
//
// With N = S - I, whose trace is zero, x = S^-1 z and the notation of equations.h:
//
//     log|S|       = E z'(log S - N) z, by Lanczos quadrature on the steps of the solve
//     O Omega O    = E (O H x)(O H z)'
//     B Omega B'   = B K2 B' + E (B H (x - z))(B H z)'
//
// So all that is of order 0 in N is exact, and in the first two all that is of order 1 as well.
#pragma once

#include "engine/iterative/equations.h"

namespace lmmcore::iterative {

constexpr int kProbesAtOnce = 16;

// Signs that depend on nothing but the seed, the number of the panel, and the effect.
void draw_signs(uint64_t seed, int panel, Index effect, double* signs);

// Those of all iterated effects.
Panel random_signs(Index order, uint64_t seed, int panel);

// A panel of probes, solved.
class Probes {
 public:
  // Random ones, which are solved only as closely as their mean needs.
  Probes(Equations& equations, const Panel& probes);
  // Any. Orthonormal ones give the exact part of their span, by their sum.
  Probes(Equations& equations, const Panel& probes, double tolerance);

  const Panel& excess() const { return solved_.x; }  // x - z

  // Each has an entry for each probe. f is log(l) - (l - 1), of an eigenvalue l of S.
  struct Quadrature {
    Vector log_det;  // z'f(S) z
    Vector squares;  // z'f(S)^2 z
    double largest;  // the greatest f^2 of an eigenvalue that was seen
  };
  Quadrature quadrature() const;

  // Two panels for the chunk, whose product is, on average, what O Omega O has on its diagonal, or for the
  // leaf what B Omega B' has beyond B K2 B'. They are multiplied by the levels' blocks of one kind.
  void load(const Chunk& chunk, Equations::Block block, double* left, double* right, double* scratch) const;

 private:
  const Equations& equations_;
  Solved solved_;
  Panel effects_, rest_;  // H z, and H (x - z)
};

}  // namespace lmmcore::iterative
