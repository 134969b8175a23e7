// What a model asks of shards that are held elsewhere, and what they answer.
//
// V is block diagonal over the shards, so only the fixed effects tie them together, and every quantity takes
// at most two rounds. In the first, each shard gives its Gram, and their sum G gives the criterion. In the
// second, a shard's engine is evaluated with the other shards' Grams added to its own. Its Phi, beta and r2
// are then those of the whole, and its P is the whole's diagonal block, so t and s add up. With
//
//     L L' = X'V^-1 X        g_a = L^-1 X'V^-1 V_a P y        M_a = L^-1 X'V^-1 V_a V^-1 X L^-T
//
// which add up too, the blocks of P between shards enter only through products of those:
//
//     Q_ab = the sum of (Q_ab + g_a'g_b / phi) over the shards, less g_a'g_b / phi of the whole
//     F_ab = the sum of (F_ab - tr(M_a M_b)), plus tr(M_a M_b) of the whole, if it is restricted
//     the second-order sum of ContrastDerivatives = the sum of (its own + M_w M_w), less M_w M_w of the whole
//
// A question holds all that its answer depends on, so a shard that was lost can be built again and asked.
#pragma once

#include "engine/engine.h"

namespace lmmcore {

struct Question {
  enum class Topic { work, gram, derivatives, contrasts, scores, conditional_covariances };

  Topic topic;
  int num_directions = 0;  // for the work
  Covariances covariances = {};
  std::optional<Vector> pilot = {};  // without one the response is zero
  // For the second round.
  Matrix gram = {};  // of all shards
  bool restricted = false;
  double variance = 1;           // phi
  double degrees_per_level = 1;  // nu over the leaf's levels
  Directions directions = {};
  Detail detail = Detail::none;
  Matrix combinations = {};

  // Whether each matrix is the same, within this share of its largest entry.
  bool is_near(const Question& other, double tolerance) const;
};

// Matrices whose shapes depend only on the question. Scores and conditional covariances are by factor, with
// the shard's own levels, and the others are added up.
using Answer = std::vector<Matrix>;

namespace answer {
enum OfWork { iteration_work, products_work, num_of_work };
enum OfGram { gram_products, gram_totals, gram_log_det, gram_cancelled, num_of_gram };
enum OfDerivatives {
  trace,
  quadratic,
  moved,     // Q + g'g / phi
  products,  // F, less tr(M M) where `fixed_products` is given
  curvature,
  incomplete,      // by direction: 1 where the rough F is not complete
  differenced,     // 1 if F came from differences
  fixed_slopes,    // a column g_a for each direction
  fixed_products,  // a column vec(M_a) for each direction, or zeros where F does without it
  first_slope      // and those of the later factors
};
enum OfContrasts { contrast_products, contrast_second, num_of_contrasts };
}  // namespace answer

// All shards, in a fixed order. The host program reaches them.
class Shards {
 public:
  virtual ~Shards() = default;
  virtual Answer total(const Question& question) const = 0;
  virtual std::vector<Answer> gather(const Question& question) const = 0;
};

// A'A, and the sum of M_w M_w for the columns vec(M_a) and their combinations w.
Matrix column_products(const Context& context, const Matrix& columns);
Matrix sum_of_squared_combinations(const Context& context, const Matrix& fixed_products, Index num_fixed,
                                   const Matrix& combinations);

}  // namespace lmmcore
