// A response, reduced against a design, with its engine.
#pragma once

#include "engine/engine.h"
#include "fit/model.h"

namespace lmmcore {

class Problem {
 public:
  // The first three arguments must outlive it. Without y the response is zero, for what does not depend on
  // one.
  Problem(const Context& context, const Model& model, const double* y, const Criterion& criterion);
  Problem(const Problem&) = delete;  // the engine points into it

  const Criterion& criterion() const { return criterion_; }
  // The engine's response is y - X pilot, by given column.
  const Vector& pilot() const { return pilot_; }
  Solver& engine() { return *engine_; }
  // Another engine for the same response. It must not be used after the pilot has been improved.
  std::unique_ptr<Solver> new_engine(const Criterion& criterion) const {
    return response_->solver(context_, criterion);
  }
  // For the engine, and those that take its place.
  void set_sampling(const Sampling& sampling) { engine_->set_sampling(sampling_ = sampling); }
  const Sampling& sampling() const { return sampling_; }
  const double* y() const { return y_; }
  // By given column, at the last evaluation.
  Vector coef() { return pilot_ + design_.fixed().map * engine_->fixed_effects(); }

  // Takes the present estimate for the pilot fit if that would save digits. The engine is then new.
  bool improve_pilot();
  // Refuses the engine's last evaluation if it left no residual or had no value.
  void check(double value) const;
  // A variance of rows at weight 1 that rounding alone could explain.
  double rounding_variance() const;
  [[noreturn]] void refuse_exact_fit() const;
  // The engine's evaluation, improved and checked.
  double evaluate(const Covariances& covariances);

 private:
  void reduce(Vector pilot);

  const Context& context_;
  const Design& design_;
  const Preparation& preparation_;
  const Residual* residual_;
  const double* y_;
  Criterion criterion_;
  Sampling sampling_;
  Vector pilot_;
  double rounding_ = 0;       // the sum of squares that rounding alone would leave
  double variance_unit_ = 1;  // the rows' variances over sigma^2, where covariates can put that far from 1
  std::unique_ptr<ReducedResponse> response_;
  std::unique_ptr<Solver> engine_;
};

}  // namespace lmmcore
