// What the driver does about an engine that samples, and how the direct engine profits from one.
#pragma once

#include "fit/problem.h"
#include "fit/search.h"

namespace lmmcore {

// Goes on from the search's best point with more probes, until the Monte Carlo error of each covariance
// parameter is small beside its standard error. Returns the largest such ratio, which is 0 for an exact
// engine.
double add_probes(const Model& model, Problem& problem, Search& search,
                  const std::function<Search(const Point&)>& search_from_start);

// Gives the fit its error, and the stops that only a sampling engine has.
void describe_sampling(Problem& problem, double estimate_error, Fit& fit);

// The iterative engine's estimate, if finding it costs less than the factorisations that it saves the
// problem's own engine.
std::optional<Point> sampled_start(const Context& context, const Model& model, const Problem& problem,
                                   const Settings& settings);

}  // namespace lmmcore
