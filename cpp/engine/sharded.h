// The engine of an outline: a sum over shards. The algebra is in engine/shards.h.
#pragma once

#include "engine/preparation.h"
#include "engine/shards.h"

namespace lmmcore {

class ShardedPreparation final : public Preparation {
 public:
  ShardedPreparation(const Context&, const Design& design, const Parameters&);

  EngineKind kind() const override { return EngineKind::sharded; }
  Work work(int num_directions) const override;
  Index dense_order() const override { return design_.fixed().rank(); }
  void fill(const Context&) override {}
  std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                          const Vector& pilot) const override;

  // These need the rows, and are refused.
  std::unique_ptr<Preparation> reuse(const Context&, const Design&, const Parameters&) const override;
  Vector row_variances(const Context&, const Point&, const PredictedRows&) const override;
  void project(const Context&, const Point&, MatrixView) const override;

 private:
  const Design& design_;
};

}  // namespace lmmcore
