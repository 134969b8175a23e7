// Conditioning and the rank check: a triangular map that makes a matrix's columns orthogonal.
//
// One Cholesky factorisation of X'X resolves a column down to 1e-8 of its size, which loses calendar
// years and epoch seconds. So the map is applied to the rows and the factorisation repeated, until no
// column cancels. Sparse columns are only scaled, and stay sparse.
#pragma once

#include "design/column_map.h"

namespace lmmcore {

struct Whitening {
  // The earliest independent columns: first the `num_sparse` sparse ones, then the dense ones.
  std::vector<int> kept;
  int num_sparse = 0;
  // X map has a column for each of `kept`, with a weighted mean square of 1.
  Matrix map;
  // A column for each dropped column, where it is 1. X null_space = 0.
  Matrix null_space;
  // X orthonormal has orthonormal columns on `spans`: least squares is orthonormal orthonormal' X'Wy.
  Matrix orthonormal;
  std::vector<Span> spans;
  bool sampled = false;
  Vector size;  // the weighted root mean square of each given column
  // Sparse columns with values came close to cancelling. They should be given as dense ones.
  bool imprecise = false;

  int rank() const { return count_of(kept); }
  // log|X'AX| of the kept columns is that of the conditioned ones plus this, for any A.
  double log_det() const;
};

// With `may_sample`, some of the rows stand for all if they have full rank.
Whitening whiten(const Context& context, const Columns& columns, Index num_rows, const RootWeights& weights,
                 bool may_sample);

}  // namespace lmmcore
