// The leaf factor's levels, taken a tile at a time. See kernels/levels.h for the algebra of one level.
#pragma once

#include "design/products.h"
#include "linalg/reduce.h"

namespace lmmcore {

// The spherical effects of one level, given all other unknowns. With B = R root, their precision is
// I + B'B = G G', and their mean moves by G^-T gain' for each unit of Q'y.
struct LevelPosterior {
  void load(const Context& context, const Products& products, Index level, const Matrix& root);

  Matrix scaled, whitener, gain;  // B, G^-T and B G^-T

 private:
  Matrix r_, precision_;
};

class Leaf {
 public:
  Leaf(const Context& context, const Products& products, const ResponseProducts& response);

  struct Elimination {
    double log_det;   // log|V1|
    Matrix response;  // y'V1^-1 W, as one row
    double squares;   // y'V1^-1 y
  };
  // Sets reduced = W'V1^-1 W. The other calls are at this covariance.
  Elimination eliminate(const Matrix& covariance, BlockMatrix& reduced);

  // y'V1^-1 W again, after the response has changed.
  Matrix reduce_response();

  struct Sums {
    Matrix traces, squares;  // of the levels' blocks of T, and of u u'
    Matrix moved, reduced;   // h'V1^-1 h and h'V1^-1 W, for h = Z1 E u
    Matrix block_squares;    // of vec(block) vec(block)', if asked for
  };
  // `omega` is left as it was.
  Sums differentiate(const Vector& coefficients, BlockMatrix& omega, const Matrix& directions,
                     bool with_block_squares);
  // u, with a row for each level, and k columns for each column of coefficients.
  Matrix scores(const Matrix& coefficients, bool with_response);
  // `moved` and `reduced` alone, for h = Z1 b with effects b laid out as those scores.
  Sums effect_products(const Matrix& effects);
  // Var(b | y), with a column for each level, where root root' is the covariance.
  Matrix conditional_covariances(const Matrix& root, BlockMatrix& omega);

  // For levels [first, first + count), both multiples of kMaxLanes: Z1'V1^-1 W with row u * count + i
  // for effect u of level i, and Z1'V1^-1 Z1 with a row for each level and a column for each entry.
  void dense_rows(Index first, Index count, Matrix& crossed, Matrix& own);

  static double work_for(const Layout& layout, int num_directions);

 private:
  // One tile with the work areas of its thread.
  struct Tile {
    LevelTile levels;
    Index num_real, height;  // levels that are not padding; rows of the tile
    double *weighted, *residual, *explained, *scores, *precision, *moved;
  };
  double work(int num_directions) const { return work_for(layout_, num_directions); }
  Index num_tiles() const { return (layout_.stride() + tile_levels_ - 1) / tile_levels_; }
  Tile tile_at(Index first, Index count, double* memory);
  Tile tile(Index number, int worker);
  Matrix weigh(BlockMatrix& omega);
  void add_moved(const Tile& tile, int count, double* sum);
  void collect_moved(const double* sums, int count, Sums& result);
  Matrix shrunk_roots(Index first, Index count) const;
  // The tile must be filled.
  void score(const Tile& tile, const double* coefficients, const Matrix* border_omega,
             const Matrix& directions);

  const Context& context_;
  const Products& products_;
  const ResponseProducts& response_;
  const Layout& layout_;
  int k_, num_border_;
  bool has_links_;
  Index tile_levels_;
  Buffer<double> whitener_;
  Buffer<double> links_, weighted_links_;  // whitened, and those times Omega
  Buffer<double> blocks_, moved_blocks_;   // by level, for products with the links
  int moved_width_ = 0;
  PerWorker<double> memory_;
  std::vector<Buffer<double>> moved_;  // by worker
};

}  // namespace lmmcore
