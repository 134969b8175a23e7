// The spectral engine: Henderson's equations with a factor of known covariance for the leaf, once its levels
// are turned (rotation.h). That mixes all levels, so every other column is in the border. The part of the
// products within the levels stays as it is.
#pragma once

#include "engine/spectral/rotation.h"

namespace lmmcore {

class SpectralPreparation final : public Preparation {
 public:
  // The first factor has one effect a row and a covariance, and the residuals are plain.
  static bool applies_to(const Design& design);
  // That of the eigendecomposition.
  static double setup_work_for(const Design& design);

  SpectralPreparation(const Context& context, const Design& design, const Parameters& parameters);

  EngineKind kind() const override { return EngineKind::spectral; }
  Work work(int num_directions) const override { return Henderson::work_for(layout_, num_directions); }
  double setup_work() const override { return setup_work_for(design_); }
  Index dense_order() const override { return std::max(count_of(seen_), layout_.order()); }
  void fill(const Context& context) override;
  std::unique_ptr<Preparation> reuse(const Context& context, const Design& design,
                                     const Parameters& parameters) const override;
  std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                          const Vector& pilot) const override;
  Vector row_variances(const Context& context, const Point& point, const PredictedRows& rows) const override;
  void project(const Context& context, const Point& point, MatrixView columns) const override;

  const Rotation& rotation() const { return *rotation_; }

 private:
  // Whether each row has a level of its own. Nothing is then left within the levels, not even rounding error.
  bool spans_rows() const { return r_.size() == design_.num_rows() && r_.all(); }
  // Not yet turned.
  ResponseProducts products_of(const Context& context, const double* y, const Vector& pilot) const;

  const Design& design_;
  const Parameters& parameters_;
  std::vector<int32_t> seen_, places_;  // the levels with rows, and each row's place among them
  LevelRuns runs_;
  Layout layout_;
  std::optional<Products> products_;
  Vector r_;  // as in rotation.h
  std::optional<Rotation> rotation_;
};

}  // namespace lmmcore
