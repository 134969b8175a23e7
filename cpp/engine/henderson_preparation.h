// What Henderson's engine keeps of a design. The structure is the rows in the order of the leaf's levels, and
// the layout of the reduced system with its ordering. The numbers are the cross-products.
#pragma once

#include "engine/henderson.h"
#include "engine/preparation.h"

namespace lmmcore {

class HendersonPreparation final : public Preparation {
 public:
  struct Structure {
    Structure(const Context& context, const Design& design);
    LevelRuns runs;
    Layout layout;
  };

  // Without a structure it builds one.
  HendersonPreparation(const Context& context, const Design& design, const Parameters& parameters,
                       std::shared_ptr<const Structure> structure = {});

  EngineKind kind() const override { return EngineKind::henderson; }
  Work work(int num_directions) const override { return Henderson::work_for(layout_, num_directions); }
  Index dense_order() const override { return layout_.pattern.tail_order(); }
  void fill(const Context& context) override;
  std::unique_ptr<Preparation> reuse(const Context& context, const Design& design,
                                     const Parameters& parameters) const override;
  bool is_fixed_conditioned(const Context& context) const override;
  std::unique_ptr<ReducedResponse> reduce(const Context& context, const double* y,
                                          const Vector& pilot) const override;
  Vector row_variances(const Context& context, const Point& point, const PredictedRows& rows) const override;
  void project(const Context& context, const Point& point, MatrixView columns) const override;

 private:
  const Design& design_;
  const Parameters& parameters_;
  std::shared_ptr<const Structure> structure_;
  const Layout& layout_;
  OrderedColumns ordered_;
  std::optional<Products> products_;
};

ResponseProducts zero_response(const Layout& layout);
// residuals -= the factor's weighted, conditioned columns times its effects, which have a row for each level.
void subtract_effects(const Context& context, const Design& design, const Factor& factor,
                      const Matrix& effects, double* residuals);
// residuals -= the weighted columns of all factors but the leaf, times the reduced system's coefficients.
void subtract_other_factors(const Context& context, const Design& design, const Layout& layout,
                            const Vector& coefficients, double* residuals);

// The one fitted level that the terms on this factor have in an entry, or -1.
int fitted_level(const Factor& factor, const PredictedRows& rows, Index entry);

// For each level of a leaf with one spherical effect: its variance given the reduced system's unknowns, and a
// column that says by how much its mean falls with each of them.
struct LeafPosteriors {
  Vector variances;
  Matrix moved;
};

// Preparation::row_variances, from an engine on these products. It spoils the engine's last evaluation. Where
// the products' levels are not the leaf's, `of_leaf` gives the leaf's for the root of their variance.
Vector variances_from_equations(const Context& context, const Design& design, const Products& products,
                                Henderson& engine, const std::vector<TermRoot>& roots,
                                const PredictedRows& rows,
                                const std::function<LeafPosteriors(double)>& of_leaf = {});

}  // namespace lmmcore
