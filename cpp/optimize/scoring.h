// Fisher scoring for crossed factors (Maullin-Sapey and Nichols 2021): one loop with two choices.
//
// With J the Jacobian of the covariances in the variant's coordinates, the step in those coordinates is
// -(J'HJ)^+ J'g. A joint step moves all factors, and its H allows for sigma^2 moving too. Otherwise the
// factors take turns, each with its own block of F. A step that leaves the cones is projected on them in
// the metric H, and is halved until it lowers the criterion.
#pragma once

#include "optimize/steps.h"

namespace lmmcore {

// The lower triangle of Theta, all its entries, or the lower triangle of its Cholesky factor.
enum class Coordinates { half, full, cholesky };

struct ScoringVariant {
  Coordinates coordinates;
  bool is_joint;
};

// The paper's start (26), projected: each factor's own step from zero. The engine is one for ML.
Point scoring_start(const Context& context, Engine& engine, const Space& space);

// Leaves the engine at the result, and adds to `evaluations`.
Optimum fisher_scoring(const Context& context, Engine& engine, const Space& space, const Settings& settings,
                       ScoringVariant variant, Point start, Judge& judge, const Observer& observe,
                       int& evaluations);

}  // namespace lmmcore
