// Inner loops on panels: many right-hand sides side by side, so that one vector lane is one of them.
//
// A panel has `width` consecutive numbers for each effect, and its width is a multiple of kPanelStep. The k
// effects of a level follow one another. Blocks are stored row by row.
#pragma once

#include "kernels/kernels.h"

namespace lmmcore {

constexpr Index kPanelStep = 4;

// `count` rows of a sparse matrix of blocks. Row i has the blocks [begin[i], end[i]).
struct BlockRows {
  Index count;
  int block_rows, block_columns;
  const int64_t *begin, *end;
  const int32_t* column;
  const double* values;
};

// A k x k block for each of `count` levels, or its transpose.
struct LevelBlocks {
  Index count;
  int k;
  const double* values;
  bool is_transposed = false;
};

// For the levels' blocks G and a covariance D, the blocks that eliminating them takes.
struct LevelElimination {
  Index count;
  int k;
  const double* gram;  // G
  const double* root;  // the symmetric square root of D
  double* half;        // H, with H H' = K
  double* posterior;   // K = (D^-1 + G)^-1
  double* shrinker;    // J = (I + G D)^-1
  double* precision;   // J G
  double* scratch;     // 2 k^2
};

enum class Update { assign, add, subtract };

struct PanelKernels {
  // out = A x, with x the whole panel of A's columns.
  void (*gather)(const BlockRows& a, const double* x, Index width, Update, double* out);
  // out_i = A_i x_i. The two must not overlap.
  void (*scale)(const LevelBlocks& a, const double* x, Index width, Update, double* out);
  // out_i = the sum over j of A_ij middle_j A_ij'.
  void (*sandwich)(const BlockRows& a, const double* middle, double* out);
  // sums[(u * k + v) * width + lane] += the sum over the levels of a[u] b[v], lane by lane.
  void (*dots)(Index count, int k, const double* a, const double* b, Index width, double* sums);
  // y = x_weights x + y_weights y for `count` effects, with a weight for each lane.
  void (*combine)(Index count, Index width, const double* x_weights, const double* x, const double* y_weights,
                  double* y);
  // Returns the sum of log|I + G D|, or NaN if a block is not positive definite.
  double (*eliminate)(const LevelElimination&);
};

}  // namespace lmmcore
