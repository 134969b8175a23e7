// The covariance of y itself, block by block: for what has no small Z.
//
// A block has V = R + the sum over factors of link_ij z_i'D z_j, and the blocks of a pattern share V and
// its factorisation. With W = V^-1, and X turned so that X'WX is the identity over all blocks, let
//
//     H = W X      e = W (y - X beta)      S = sum of H H'      E = sum of e e'      M_a = sum of H'V_a H
//
// for the c blocks of a pattern. Then, summed over the patterns and with S = M = 0 for ML,
//
//     t_a = tr((c W - S) V_a)      F_ab = tr((c W - 2 S) V_a W V_b) + tr(M_a M_b)
//     s_a = tr(E V_a) / phi        Q_ab = (tr(E V_a W V_b) - g_a'g_b) / phi,  g_a = sum of H'V_a e
#pragma once

#include "design/blocks.h"
#include "engine/engine.h"
#include "linalg/reduce.h"

namespace lmmcore {

class Marginal final : public Solver {
 public:
  // y is weighted and in the blocks' order. All arguments but the criterion must outlive the engine.
  Marginal(const Context& context, const Design& design, const Blocks& blocks, const Residual& residual,
           const double* y, const Criterion& criterion);

  double evaluate(const Covariances& covariances) override;
  double noise() const override { return noise_; }
  double num_noisy_blocks() const override { return num_noisy_blocks_; }
  Derivatives differentiate(const Directions& directions, Detail detail) override;
  ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                              const Matrix& combinations) override;
  Work work(int num_directions) const override { return work_for(size_sums_, p_, num_directions); }
  static Work work_for(const Blocks& blocks, int num_directions) {
    return work_for(SizeSums(blocks), blocks.num_fixed(), num_directions);
  }

  double residual_squares() const override { return residual_squares_; }
  double total_squares() const override { return total_squares_; }
  double residual_variance() const override { return criterion_.variance(residual_squares_); }
  Vector fixed_effects() override { return coefficients_; }
  Matrix fixed_factor() const override { return fixed_factor_; }
  std::vector<Matrix> scores() override;
  std::vector<Matrix> conditional_covariances() override;
  Gram gram(const Covariances& covariances) override;

  // As Preparation::project.
  void project(MatrixView columns);
  Vector projection_diagonal();

  // A part of some new rows: the covariance of row i with the effects of level codes[i] (-1: none).
  struct Target {
    int factor;
    const int32_t* codes;
    Matrix loadings;
  };
  // With c each new row's covariance with y: x -= X'Wc and variances -= c'Wc. It needs a single thread.
  void condition(const std::vector<Target>& targets, Matrix& x, Vector& variances);

 private:
  struct SizeSums {
    explicit SizeSums(const Blocks& blocks);
    double cubes = 0;              // of the blocks' sizes, over the chunks
    double squares = 0, rows = 0;  // over the blocks
  };
  static Work work_for(const SizeSums& sums, Index num_fixed, int num_directions);

  // One chunk, with its thread's work areas. Values by row and column of the model are laid out as a
  // matrix with a column for each position in a block, and row j * count + b for column j of block b.
  struct Task {
    Context context;
    const Blocks::Chunk* chunk = nullptr;
    Pattern pattern;
    Index size = 0, count = 0;
    std::vector<Buffer<double>> areas;
    std::size_t num_used = 0;
    double* factor = nullptr;                                        // the Cholesky factor of V
    double *residual_slopes = nullptr, *residual_scratch = nullptr;  // as Residual::At left them
    double log_det = 0, cancelled = 0;

    double* take(Index numbers);
    Index height(Index width) const { return round_up(count * width, kMaxLanes); }
    // out = a b, for contiguous matrices that meet in `size`.
    void multiply(const double* a, Index rows, const double* b, Index columns, double* out) const;
    // sums (left_width x right_width) += the products of columns, over all rows of the chunk.
    void add_products(const double* left, Index left_ld, Index left_width, const double* right,
                      Index right_ld, Index right_width, double* sums) const;
    double* inverse();
    // turn' a turn, in place, for `number` symmetric matrices.
    void turn_matrices(const double* turn, double* matrices, Index number);
  };

  using Body = std::function<void(Task&, double*)>;
  // Factorises each chunk's V and calls body(task, sums) if it is positive definite.
  Vector sum_chunks(double work, Index size, const Body& body);
  bool factorise(Task& task) const;
  void add_effects(Task& task, int factor, const double* covariance, double* v) const;
  // [X y] map, where y enters the last column only.
  double* mapped_columns(Task& task, const Matrix& map) const;
  // Of [X y] map. An empty map is the identity.
  Gram sum_products(const Matrix& map);
  // W [X y] map
  double* weighted_columns(Task& task, const Matrix& map, const double* inverse) const;
  // The map to the turned X, with room for more columns.
  Matrix turning_map(Index num_more) const;
  double* block_directions(Task& task, const Directions& directions, Index m,
                           const Residual::At& residual) const;
  // W, W [X y] map and the V_a. Where V is nearly singular their products would lose digits, so they are then
  // given in the coordinates L^-1 y, in which V is the identity.
  struct Operands {
    const double *inverse, *columns, *directions;
    const double* whitener;  // L^-1, or null for the rows as they are
  };
  Operands operands(Task& task, const Matrix& map, const Directions& directions, Index m,
                    const Residual::At& residual) const;
  void add_slopes(Task& task, const double* slope, double* sums) const;

  const Context& context_;
  const Design& design_;
  const Blocks& blocks_;
  const Residual& residual_;
  const double* y_;
  Criterion criterion_;
  Index p_;
  SizeSums size_sums_;
  std::vector<Task> tasks_;  // by worker
  Covariances covariances_;
  Vector theta_;
  std::optional<Residual::At> at_;
  Matrix fixed_factor_;
  Vector coefficients_;
  double total_squares_ = 0, residual_squares_ = 0, noise_ = 0, num_noisy_blocks_ = 0;
};

}  // namespace lmmcore
