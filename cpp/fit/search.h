// The search for the best optimum. The criterion can have several local ones: with few levels, with levels or
// rows of very different precision, and with a structure that the data do not have. So the optimiser starts
// from Theta = I, and then again from other points wherever the design or the optima so far call for it.
#pragma once

#include <optional>

#include "optimize/newton.h"

namespace lmmcore {

// Afterwards the engine is at the best optimum.
struct Search {
  Optimum best;
  std::vector<double> others;       // the values of other local optima, ascending
  std::vector<bool> is_confounded;  // by cone
  int evaluations;
  // If the best stopped near the floor, where the likelihood may prove to have no bound: the best proper
  // optimum.
  std::optional<Optimum> fallback = {};
};

Search search_from(const Context& context, Engine& engine, const Space& space, const Settings& settings,
                   Point start);

// It may end with Stop::near_floor, for `search_floor` to go on from. `first` takes the place of Theta = I.
Search search_from_all_starts(const Context& context, Solver& engine, const Criterion& criterion,
                              const Space& space, const Settings& settings,
                              const std::optional<Point>& first = {});

}  // namespace lmmcore
