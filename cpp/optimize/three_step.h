// The two algorithms of 3S (Ndong Nguema, Fesuh Nono and Gwet 2021). Each step finds the effects, then
// sigma^2, then the covariances as the mean second moments of the effects given the data. For a cone with
// N sets of effects, T the sum of their blocks of Z'V^-1 Z and U that of u u',
//
//     sigma^2 Theta <- sigma^2 (Theta - Theta T Theta / N) + Theta U Theta / N
//
// Version 1 solves Henderson's equations. Version 2 takes the fixed effects from least squares on
// y - Z b with the last step's b. sigma^2 is r2 / nu, so nu = n - p gives 3S and nu = n gives ML.
#pragma once

#include "optimize/steps.h"

namespace lmmcore {

// What the steps need of a model and its response. The references must outlive them.
struct ThreeStepModel {
  Solver& engine;
  const Space& space;
  const Criterion& criterion;
  // The fixed effects are pilot + fixed_map * the engine's.
  const Vector& pilot;
  const Matrix& fixed_map;
  std::function<std::unique_ptr<Solver>(const Criterion&)> new_engine;
  std::function<Vector(const Point&)> covariance_entries;  // as users see them
  std::function<bool(const Point&)> effects_seem_absent;
  std::function<void()> refuse;  // throws the reason why the engine's last evaluation had no value
};

struct ThreeStepResult {
  Optimum optimum;
  std::optional<Stop> stop = {};  // the supplement's reason for not converging
  Point limit = {};               // where the iterates were heading, if that is singular
  bool coef_at_ols = false;       // no iterate left the least-squares fixed effects
};

// Without a start it uses the paper's. Leaves the engine at the result, and adds to `evaluations`.
ThreeStepResult three_step(const Context& context, const ThreeStepModel& model, const Settings& settings,
                           bool is_version_2, const std::optional<Point>& start, Judge& judge,
                           const Observer& observe, int& evaluations);

// The supplement's test (S:2.8) of one vector of fixed effects.
bool is_near_ols(const Vector& coef, const Vector& ols, double tolerance);

}  // namespace lmmcore
