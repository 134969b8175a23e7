// Where the optimiser starts. With few levels the criterion can have several local optima, so it
// starts from Theta = I, from 0 and from 10 I, and keeps the best.
#pragma once

#include "optimize/newton.h"

namespace lmmcore {

// Afterwards the engine is at the best optimum.
struct Search {
  Optimum best;
  std::vector<double> others;       // the values of other local optima, ascending
  std::vector<bool> is_confounded;  // by cone
  int evaluations;
};

// Whether local optima are a real risk in a grouping with this many effects.
bool has_few_levels(double effective_levels, int size);

Search search_from(const Context& context, Engine& engine, const Space& space, const Settings& settings,
                   Point start);

Search search_from_all_starts(const Context& context, const Design& design, Solver& engine,
                              const Criterion& criterion, const Space& space, const Settings& settings);

// The same starts, for any engine of one grouping. `effective_levels` is as in Factor.
// `is_unbounded` is for ML on a saturated design.
Search search_one_grouping(const Context& context, Engine& engine, const Space& space,
                           const Settings& settings, double effective_levels, bool is_unbounded);

}  // namespace lmmcore
