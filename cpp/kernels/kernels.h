// The inner loops, compiled once per instruction set and picked at run time.
//
// Kernels see only raw pointers: sharing Eigen's or the standard library's inline code between
// instruction sets would let the linker pick a copy that the processor cannot run.
// Matrices are column-major. Level arrays are "one row of the block per array": entry (u, column)
// of level i is at [(column * k + u) * stride + i], so a vector instruction works on several levels.
#pragma once

#include <cstddef>
#include <cstdint>

namespace lmmcore {

using Index = std::ptrdiff_t;

// Level counts handed to kernels are multiples of this, and row buffers end in this many finite numbers.
constexpr int kMaxLanes = 8;

// C (rows x columns) = [C +] alpha A B, with B(i, j) at b[i * b_row_step + j * b_column_step].
struct Product {
  Index rows, inner, columns;
  double alpha;
  const double* a;
  Index lda;
  const double* b;
  Index b_row_step, b_column_step;
  double* c;
  Index ldc;
  bool accumulate;
};

// C (a_columns x b_columns) += A'B. With `lower`, entries above the diagonal may be skipped.
struct CrossProduct {
  Index rows;
  const double* a;
  Index lda, a_columns;
  const double* b;
  Index ldb, b_columns;
  double* c;
  Index ldc;
  bool lower;
};

// Rows [Z W] of consecutive levels, to be factorised level by level as Z = QR, W = Qc + residual.
struct LevelRows {
  int k, num_others;
  Index num_levels;
  const int64_t* starts;  // num_levels + 1 row numbers; starts[0] is the first row of `rows`
  double* rows;           // overwritten by [Q residual]; four more columns are scratch
  Index ld;
  double* root;         // R, as a level array; may be null
  double* projections;  // c, as a level array
  Index stride;
  double* scratch;  // (2k + num_others) * num_levels
};

// `count` levels from `first`, and the tile that holds their whitened blocks: a matrix with
// k * count rows (row u * count + i) and a column per border column, the response last.
struct LevelTile {
  int k, num_border;
  Index stride, first, count;
  const double* root;
  const double* border;
  const double* response;  // null: zeros
  double* whitener;        // the inverse Cholesky factor of I + R D R'
  double* tile;
  double* scratch;  // 4 k^2 kMaxLanes + k count, aligned to kMaxLanes numbers
};

// Per-level derivative terms; each output is a tile. With S = whitener * R and c the tile:
struct LevelScores {
  const double* weighted;  // c times the border block of the reduced inverse; null: modes only
  const double* residual;  // e, the whitened residual
  double* explained;       // k^2 columns of `count`: in, the links' part; out, P = c Omega c'
  double* scores;          // k columns of `count`: u = S'e
  double* precision;       // k^2 columns of `count`: S'(I - P)S
  int num_directions;
  const double* directions;  // vec(E_a)
  double* moved;             // S E_a u, a column per direction
};

// The sparse columns that each level touches, and their transpose. A link holds k values.
struct Links {
  int k;
  const int64_t* level_start;
  const int32_t* column;  // ascending within a level
  const int64_t* column_start;
  const int32_t* level;   // by column
  const int32_t* offset;  // by column: the link's place within its level
};

struct PanelKernels;  // in panel_kernels.h

struct Kernels {
  const char* name;
  void (*multiply)(const Product&);
  void (*cross)(const CrossProduct&);
  void (*factor_levels)(const LevelRows&);
  // Fills the whitener and returns the sum of log|I + R D R'|.
  double (*whiten_levels)(const LevelTile&, const double* covariance);
  void (*fill_tile)(const LevelTile&);
  void (*score_levels)(const LevelTile&, const LevelScores&);
  // whitened = whitener * values for the links of the tile's first `count` levels.
  void (*whiten_links)(const LevelTile&, Index count, const Links&, const double* values, double* whitened);
  // sums[i] += (link of `column`)'(link of i), for the columns i >= column.
  void (*link_products)(const Links&, const double* values, int column, double* sums);
  // sums[i] += (link of `column`)'(column i of the level's block); blocks are k x width, by row,
  // level after level. They and their weights end in kMaxLanes zeros.
  void (*link_block_products)(const Links&, const double* values, int column, const double* blocks, int width,
                              double* sums);
  // For each link of `column`: the sum over later links and the level's block of value * weight.
  void (*weigh_links)(const Links&, const double* values, int column, const double* link_weights,
                      const double* blocks, int width, const double* block_weights, double* weighted);
  // residual -= values * coefficients; explained = values weighted' + its transpose (if weighted).
  void (*gather_links)(const LevelTile&, Index count, const Links&, const double* values,
                       const double* weighted, const double* coefficients, double* residual,
                       double* explained);
  const PanelKernels* panels;
};

}  // namespace lmmcore
