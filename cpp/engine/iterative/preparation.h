// What the iterative engine keeps of a design: see crossings.h. It has no ordering to share with a refill.
#pragma once

#include "engine/iterative/solver.h"
#include "engine/preparation.h"

namespace lmmcore {

class IterativePreparation final : public Preparation {
 public:
  // Refuses a model that the engine does not take.
  IterativePreparation(const Context& context, const Design& design, const Parameters& parameters);
  // Whether it takes the model, and has a factor to iterate on.
  static bool is_of_use(const Design& design, const Parameters& parameters);
  // Whether a sample shows, without a layout, that Henderson's engine would not fit in memory.
  static bool is_surely_needed(const Design& design, const Parameters& parameters);

  EngineKind kind() const override { return EngineKind::iterative; }
  Work work(int num_directions) const override;
  Index dense_order() const override { return arrangement_.num_border; }
  void fill(const Context& context) override;
  std::unique_ptr<Preparation> reuse(const Context& context, const Design& design,
                                     const Parameters& parameters) const override {
    return std::make_unique<IterativePreparation>(context, design, parameters);
  }
  bool is_fixed_conditioned(const Context& context) const override;
  std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                          const Vector& pilot) const override;
  Vector row_variances(const Context& context, const Point& point, const PredictedRows& rows) const override;
  void project(const Context& context, const Point& point, MatrixView columns) const override;

 private:
  const Design& design_;
  const Parameters& parameters_;
  iterative::Arrangement arrangement_;
  std::optional<iterative::Crossings> crossings_;
};

}  // namespace lmmcore
