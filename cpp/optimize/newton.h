// The default optimiser: scoring steps projected on the cones, and Newton steps near the optimum.
//
// It stops when the scoring step predicts a gain below the tolerance. That is the first-order
// condition on the cones, so convergence is a statement about the answer and the ranks are known.
#pragma once

#include <functional>

#include "optimize/local_model.h"

namespace lmmcore {

struct Settings {
  double tolerance = 1e-9;
  int max_iterations = 200;
  // Called with the iteration's number, the criterion and the predicted gain.
  std::function<void(int, double, double)> report;
};

enum class Stop {
  // From an optimiser.
  tolerance,
  rounding_floor,
  no_parameters,
  max_iterations,
  no_descent,
  known_optimum,  // it came to where an earlier start had ended
  near_floor,
  not_solved,  // conjugate gradients stopped short of their tolerance
  // From a fit as a whole.
  sampling_floor,  // the rounding floor of an engine that samples
  too_few_probes,  // the most that are drawn leave too large an error
  closed_form,
  not_optimised,   // the covariances were given
  saturated,       // the effects leave no residual variance
  residual_limit,  // a parameter of the residuals is at the end of its range
  rank_deficient,  // the steps of 3S tend to a singular covariance
  effects_absent   // or to none at all
};

const char* name_of(Stop stop);
bool are_equal(const Point& a, const Point& b);

struct Optimum {
  Point point;
  double value = kInfinity, noise = 0;
  double gap = kInfinity;  // the predicted gain that is left
  Stop stop = Stop::no_descent;
  int iterations = 0;

  bool converged() const {
    return stop == Stop::tolerance || stop == Stop::rounding_floor || stop == Stop::no_parameters;
  }
};

class Newton {
 public:
  Newton(const Context& context, Engine& engine, const Space& space, const Settings& settings);

  // Gives up with Stop::known_optimum on the way to one of `known`.
  Optimum minimise(Point start, const std::vector<Optimum>& known = {});
  // From now on, gives up with Stop::near_floor where the residual has all but vanished.
  void stop_near_floor() { stops_near_floor_ = true; }
  // The criterion, or infinity outside the space.
  double evaluate(const Point& point);
  // Leaves the engine at this optimum.
  void restore(const Optimum& optimum);
  // To be called after others have used the engine.
  void forget() { evaluated_.clear(); }

  // By cone: whether other values fit equally well. Known after the first `minimise`.
  const std::vector<bool>& is_confounded() const { return is_confounded_; }
  int evaluations() const { return evaluations_; }
  bool is_sampled() const { return engine_.is_sampled(); }

 private:
  std::optional<LocalModel> identify_at_start(const Point& start, bool exact, double& value);
  void identify_at(const LocalModel& model, const Point& point);
  double measure_noise(const LocalModel& model, const ConeMinimum& target, double value);
  LocalModel model_at(const Point& point, bool& exact);
  bool advance(const LocalModel& model, const ConeMinimum& target, bool is_crawling, Optimum& at);
  bool finish(const LocalModel& model, const ConeMinimum& target, Optimum& at);

  const Context& context_;
  Engine& engine_;
  const Space& space_;
  const Settings& settings_;
  Work work_;
  std::vector<bool> is_absorbed_, is_confounded_;
  bool has_identification_ = false, stops_near_floor_ = false;
  double ridge_ = 1e-12;
  double near_gain_ = kInfinity;  // below this predicted gain, Newton steps are tried
  Covariances evaluated_;
  int evaluations_ = 0;
};

}  // namespace lmmcore
