// Henderson's equations for the leaf and the iterated factors, which is Va = I + Z1 D1 Z1' + W D2 W'.
//
// A level with the block G has K = (D^-1 + G)^-1 = H H' and J = (I + G D)^-1. None of them needs an inverse
// of D, so a variance of zero is exact. The leaf goes first, with G = Z1'Z1 and B = Z1'W. That leaves
//
//     A = W'W - B'K1 B = (its diagonal blocks, which are the G of the iterated levels) + O
//     S = I + H'O H        Omega = (D2^-1 + A)^-1 = H S^-1 H'        log|Va| = sum of log|I + G D| + log|S|
//
// S has the identity on its diagonal, and conjugate gradients solve with it. It is never formed.
#pragma once

#include <array>

#include "covariance/space.h"
#include "engine/iterative/crossings.h"
#include "linalg/reduce.h"

namespace lmmcore::iterative {

// x = S^-1 g, for each lane.
struct Solved {
  Panel x, residual;
  Panel coupled, first_coupled;  // O H x; and O H g, if the steps were asked for
  // A column for each iteration: its step length, and the ratio of its squared residual to the last.
  // A lane that has converged has zeros.
  std::vector<Vector> lengths, ratios;
};

class Equations {
 public:
  enum Block { kHalf, kPosterior, kShrinker, kPrecision, kNumBlocks };  // H, K, J and J G

  // The arguments must outlive it.
  Equations(const Context& context, const Arrangement& arrangement, const Crossings& crossings);

  // Returns the sum of log|I + G D|, or NaN where rounding makes it meaningless.
  double set_covariances(const Covariances& covariances);
  // The symmetric square root of a factor's D.
  const Matrix& root(int factor) const { return roots_[factor]; }
  // Whether all solves since `set_covariances` reached their tolerance.
  bool is_solved() const { return is_solved_; }

  // Stops where each lane's residual is `tolerance` times its right side. The start may be empty.
  Solved solve(const Panel& right, double tolerance, Panel start = {}, bool with_steps = false);

  // For columns h with the products [W Z1]'h, in a panel that may go on beyond those.
  struct Absorbed {
    Matrix explained;  // h'h - h'Va^-1 h
    Panel coupled;     // a start for the like at other covariances
  };
  // `scores`, unless it is null, gets [W Z1]'Va^-1 h.
  Absorbed absorb(const Panel& products, double tolerance, const Panel& earlier, Panel* scores);

  // [W Z1]'Va^-1 [W Z1] e, into `scores`. Returns what to subtract from e'scores to square its error.
  Matrix weigh(const Panel& effects, double tolerance, Panel& scores);

  // The steps that those are made of. Panels of the iterated effects need not go on beyond them.
  const double* blocks(Block block, const Chunk& chunk) const {
    return &blocks_[chunk.factor][block][chunk.first_level * chunk.size * chunk.size];
  }
  void scale(Block block, const Chunk& chunk, const double* x, Index width, double* out,
             Update update = Update::assign, bool is_transposed = false) const {
    kernels_.scale({chunk.num_levels, chunk.size, blocks(block, chunk), is_transposed}, x, width, update,
                   out);
  }
  Panel scaled(Block block, const Panel& x, bool is_transposed = false) const;
  // A chunk of the leaf's rows of B x, and its blocks of M (B K2 B') M' for its blocks M of one kind.
  void gather_leaf(const Chunk& chunk, const Panel& x, Update update, double* out) const;
  void sandwich_leaf(const Chunk& chunk, Block block, double* out, double* scratch) const;

  // Calls body(chunk, scratch) on threads. The scratch holds kScratchPanels of a chunk at this width, `step`
  // apart. `numbers` is how many each lane reads in all.
  static constexpr int kScratchPanels = 4;
  Index step(Index width) const {
    return Chunk::kMostLevels * arrangement_.widest * std::max<Index>(width, arrangement_.widest);
  }
  template <class Body>
  void for_each_chunk(const std::vector<Chunk>& chunks, Index width, double numbers, Body body) const {
    for_each_item(context_, count_of(chunks), work_of(chunks, width, numbers),
                  [&](Index item, int worker) { body(chunks[item], scratch(worker, width)); });
  }
  // The same with body(chunk, scratch, sum), and the total of the sums.
  template <class Body>
  Vector sum_chunks(const std::vector<Chunk>& chunks, Index width, double numbers, Index size,
                    Body body) const {
    return sum_over(
        context_, count_of(chunks), work_of(chunks, width, numbers), size,
        [&](Index item, int worker, double* sum) { body(chunks[item], scratch(worker, width), sum); });
  }

 private:
  static double work_of(const std::vector<Chunk>& chunks, Index width, double numbers) {
    return (numbers + 2.0 * Chunk::kMostLevels * count_of(chunks)) * static_cast<double>(width + 4) / 4;
  }
  double* scratch(int worker, Index width) const {
    return scratch_[worker].reserve(kScratchPanels * step(width));
  }
  double eliminate(const Chunk& chunk, const double* gram, double* scratch);
  void fill_ways(const Chunk& chunk, double* scratch);
  const Neighbours& neighbours(const Chunk& chunk) const { return crossings_.neighbours[order_of(chunk)]; }
  int order_of(const Chunk& chunk) const { return chunk.factor - 1; }  // among the iterated factors
  // The chunk's rows of B't, for a panel t of the leaf alone.
  void gather_from_leaf(const Chunk& chunk, const double* leaf, Index width, Update update,
                        double* out) const;
  // The chunk's rows of O b, once `prepare_coupling` has seen b.
  void prepare_coupling(const Panel& b);
  void couple(const Chunk& chunk, const Panel& b, double* out) const;

  const Context& context_;
  const PanelKernels& kernels_;
  const Arrangement& arrangement_;
  const Crossings& crossings_;
  std::vector<Matrix> roots_;
  std::vector<std::array<Buffer<double>, kNumBlocks>> blocks_;  // by factor
  std::vector<Buffer<double>> through_leaf_;                    // by iterated factor: the blocks of B'K1 B
  std::vector<std::vector<Buffer<double>>> way_values_;
  Buffer<double> leaf_panel_;
  std::array<int64_t, Chunk::kMostLevels + 1> diagonal_starts_;  // the pattern of a chunk's own blocks
  std::array<int32_t, Chunk::kMostLevels> diagonal_columns_;
  mutable std::vector<Buffer<double>> scratch_;  // by worker
  bool is_solved_ = true;
};

}  // namespace lmmcore::iterative
