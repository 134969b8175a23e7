// Runs the algorithm that a request names, and keeps what it reports.
#pragma once

#include "fit/model.h"
#include "fit/problem.h"
#include "fit/search.h"
#include "optimize/steps.h"

namespace lmmcore {

class AlgorithmRun {
 public:
  // Refuses a method and an algorithm that do not go together or do not suit the model.
  static void check(const Model& model, const Request& request);

  AlgorithmRun(const Context& context, const Model& model, Problem& problem, const Request& request);
  AlgorithmRun(const AlgorithmRun&) = delete;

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
  std::optional<Stop> stop_;
  Point limit_;
  bool coef_at_ols_ = true;
};

}  // namespace lmmcore
