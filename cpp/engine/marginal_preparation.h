// What the marginal engine keeps of a design. The structure is the design's linked rows. The numbers are the
// blocks' patterns and columns.
#pragma once

#include "engine/marginal.h"
#include "engine/preparation.h"

namespace lmmcore {

class MarginalPreparation final : public Preparation {
 public:
  MarginalPreparation(const Context& context, const Design& design, const Parameters& parameters);

  EngineKind kind() const override { return EngineKind::marginal; }
  Work work(int num_directions) const override { return Marginal::work_for(blocks_, num_directions); }
  Index dense_order() const override { return blocks_.largest(); }
  void fill(const Context& context) override;
  std::unique_ptr<Preparation> reuse(const Context& context, const Design& design,
                                     const Parameters& parameters) const override;
  std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                          const Vector& pilot) const override;
  Vector row_variances(const Context& context, const Point& point, const PredictedRows& rows) const override;
  void project(const Context& context, const Point& point, MatrixView columns) const override;
  Vector projection_diagonal(const Context& context, const Point& point) const override;

 private:
  // Calls use(engine) with an engine of the zero response, evaluated at the point.
  void with_engine(const Context& context, const Point& point,
                   const std::function<void(Marginal&)>& use) const;

  const Design& design_;
  const Parameters& parameters_;
  Blocks blocks_;
};

}  // namespace lmmcore
