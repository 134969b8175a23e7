// What Henderson's engine keeps of a design that is not plain. It has no numbers of its own:
// they may depend on the parameters, so each solver fills its own.
#pragma once

#include "engine/preparation.h"
#include "engine/residual/solver.h"

namespace lmmcore {

class ResidualPreparation final : public Preparation {
 public:
  // Without equations it lays them out.
  ResidualPreparation(const Context& context, const Design& design, const Parameters& parameters,
                      std::shared_ptr<const ResidualEquations> equations = {});

  EngineKind kind() const override { return EngineKind::henderson; }
  Work work(int num_directions) const override { return ResidualHenderson::work_for(rows_, num_directions); }
  Index dense_order() const override { return equations_->layout.pattern.tail_order(); }
  void fill(const Context&) override {}
  std::unique_ptr<Preparation> reuse(const Context& context, const Design& design,
                                     const Parameters& parameters) const override;
  std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                          const Vector& pilot) const override;
  Vector row_variances(const Context& context, const Point& point, const PredictedRows& rows) const override;
  void project(const Context& context, const Point& point, MatrixView columns) const override;
  Vector projection_diagonal(const Context& context, const Point& point) const override;

 private:
  std::unique_ptr<ResidualHenderson> solver_at(const Context& context, const Point& point) const;

  const Parameters& parameters_;
  std::unique_ptr<const Design> without_leaf_;  // null if the design's own leaf serves
  std::shared_ptr<const ResidualEquations> equations_;
  ResidualHenderson::Rows rows_;
};

}  // namespace lmmcore
