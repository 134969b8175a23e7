// The forms of a scan where the work goes by the units, and not by the rows. As in engine/henderson.h,
//
//     h'P h = h'V1^-1 h - |L^-1 s|^2        s = Lambda' W'V1^-1 h        L L' = C
//
// Where all that correlates two rows lies within the units, V1 is V, so A'V1^-1 A is diagonal and W is X.
// Otherwise V1^-1 = I - F F' on the weighted rows, with F a few columns for each level of the leaf. Then
// c = F'h, h'V1^-1 h = h'h - c'c and W'V1^-1 h = W'h - (W'F) c, all from sparse matrices that A has
// collapsed.
#pragma once

#include <Eigen/SparseCore>

#include "batch/forms.h"

namespace lmmcore {

class SparseForms final : public QuadraticForms {
 public:
  // Null for a model that neither case covers. The arguments are those of `choose_forms`.
  static std::unique_ptr<SparseForms> of(const Context& context, const Model& model, const Point& point,
                                         const Matrix& fixed_factor, const Units& units);
  explicit SparseForms(const Units& units);
  ~SparseForms() override;

  Index tile_size() const override;
  Matrix evaluate(const Context& context, const Matrix& tile, const Matrix& squares) const override;
  // For one predictor, in multiply-adds at the speed of dense products.
  double work() const;

 private:
  using Sparse = Eigen::SparseMatrix<double, Eigen::ColMajor, int64_t>;
  struct Equations;

  void fill_within_units(const Context& context, const Model& model, const Point& point,
                         const Matrix& fixed_factor);
  void fill_by_equations(const Context& context, const Model& model, const Point& point);

  const Units& units_;
  // A column for each unit. The rows are the pairs' diagonals; and for each u in turn, the dense fixed part
  // of s.
  Matrix diagonals_, dense_;
  // The rest is for the second case alone.
  std::unique_ptr<Equations> equations_;
  std::vector<Sparse> to_leaf_, to_reduced_;  // by u: A'F and A'W Lambda
  Sparse links_;                              // -F'W Lambda
};

}  // namespace lmmcore
