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
  const ResponseProducts& response() const { return response_; }
  Solver& engine() { return *engine_; }
  // By given column, at the last evaluation.
  Vector coef() { return response_.pilot + design_.fixed().map * engine_->fixed_effects(); }

  // Takes the present estimate for the pilot fit if that would save digits. The engine is then new.
  bool improve_pilot();
  // Refuses the engine's last evaluation if it left no residual or had no value.
  void check(double value) const;
  [[noreturn]] void refuse_exact_fit() const;
  // The engine's evaluation, improved and checked.
  double evaluate(const Covariances& covariances);

 private:
  void reduce(Vector pilot);
  void make_engine();

  const Context& context_;
  const Design& design_;
  const Residual* residual_;
  const double* y_;
  Criterion criterion_;
  ResponseProducts response_;
  std::unique_ptr<Solver> engine_;
};

}  // namespace lmmcore
