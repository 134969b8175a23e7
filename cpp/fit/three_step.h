// The two algorithms of 3S (Ndong Nguema, Fesuh Nono and Gwet 2021). Each step finds the effects, then
// sigma^2, then the covariances as the mean second moments of the effects given the data. For a cone with
// N sets of effects, T the sum of their blocks of Z'V^-1 Z and U that of u u',
//
//     sigma^2 Theta <- sigma^2 (Theta - Theta T Theta / N) + Theta U Theta / N
//
// Version 1 solves Henderson's equations. Version 2 takes the fixed effects from least squares on
// y - Z b with the last step's b. sigma^2 is r2 / nu, so nu = n - p gives 3S and nu = n gives ML.
#pragma once

#include "fit/model.h"
#include "fit/problem.h"
#include "optimize/steps.h"

namespace lmmcore {

struct ThreeStepResult {
  Optimum optimum;
  std::optional<Stop> stop = {};  // the supplement's reason for not converging
  Point limit = {};               // where the iterates were heading, if that is singular
  bool coef_at_ols = false;       // no iterate left the least-squares fixed effects
};

// Without a start it uses the paper's. Leaves the engine at the result, and adds to `evaluations`.
ThreeStepResult three_step(const Context& context, const Model& model, Problem& problem,
                           const Settings& settings, bool is_version_2, const std::optional<Point>& start,
                           Judge& judge, const Observer& observe, int& evaluations);

// The supplement's test (S:2.4) of the ratio rho.
bool effects_seem_absent(const Context& context, const Model& model, const Point& point);

// The supplement's test (S:2.8) of one vector of fixed effects.
bool is_near_ols(const Vector& coef, const Vector& ols, double tolerance);

// For each effect, term after term, 1 if a pivoted Cholesky factorisation of its term's covariance keeps it.
Matrix effects_to_keep(const Model& model, const Point& point);

// Each term's relative covariance, by column and term after term.
Vector covariance_entries(const Model& model, const Point& point);

}  // namespace lmmcore
