// Runs the algorithm that a request names, and keeps what it reports.
#pragma once

#include "fit/model.h"
#include "fit/problem.h"
#include "fit/search.h"
#include "optimize/steps.h"

namespace lmmcore {

// Fit::details, of a request with modes:
//   history         a row for each step: run, iteration, criterion, gain, length, change, sigma and, unless
//                   the algorithm is "auto", the entries of each term's covariance. NaN where not given
//   keep            for 3S and its algorithms, where a covariance is singular: see effects_to_keep
//   effects_absent, coef_at_ols    for the same: empty matrices, present if the supplement's test holds
//   raw             for Henderson III: see MomentEstimates
class Algorithm {
 public:
  // Refuses a method and an algorithm that do not go together or do not suit the model.
  static void check(const Model& model, const Request& request);

  Algorithm(const Context& context, const Model& model, Problem& problem, const Request& request);
  Algorithm(const Algorithm&) = delete;

  // From this start, or else from the algorithm's own. Leaves the engine at the best point.
  Search run(const std::optional<Point>& start);
  // Adds the history, and 3S's reason to stop and its findings. Leaves the engine at the fit's point.
  void describe(Fit& fit);

 private:
  void record(const Step& step);
  Search run_named(const std::optional<Point>& start);

  const Context& context_;
  const Model& model_;
  Problem& problem_;
  const Request& request_;
  Settings settings_;  // the request's, reporting to `record`
  std::vector<double> history_;
  Index num_rows_ = 0, num_entries_ = 0;
  int run_ = -1;
  std::string stop_;
  Point limit_;
  bool coef_at_ols_ = true;
};

}  // namespace lmmcore
