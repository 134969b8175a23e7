// A model of the spectral engine as a plain one, on rows that an orthogonal map has made independent.
//
// A reflection within each level leaves the term's column in the level's first row alone, and the rotation
// (engine/spectral/rotation.h) then mixes those rows. So a further column costs its share of one matrix
// product.
#pragma once

#include "engine/spectral/rotation.h"
#include "fit/model.h"

namespace lmmcore {

class TurnedRows {
 public:
  // Whether its engine is the spectral one, and has no other term.
  static bool applies_to(const Model& model);

  // The model must outlive this.
  TurnedRows(const Context& context, const Model& model, const double* y);
  TurnedRows(const TurnedRows&) = delete;  // the model points into it

  // It has the same points, and the same fits but for the coordinates of the fixed effects.
  const Model& model() const { return *model_; }
  const double* y() const { return &columns_(0, columns_.cols() - 1); }
  // Columns on the given rows, as columns on these.
  Matrix turn(const Context& context, Matrix columns) const;

 private:
  const Design& design_;
  const Rotation& rotation_;
  Lists rows_;                  // given ones, by level. A turned row has the place of the same number here.
  Vector directions_;           // by place: the term's weighted column, of length 1 in each level
  std::vector<int32_t> codes_;  // by place
  Vector loadings_;             // the term's column
  Matrix columns_;              // the fixed ones, and y
  std::optional<Model> model_;
};

}  // namespace lmmcore
