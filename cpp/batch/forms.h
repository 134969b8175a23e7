// The quadratic forms g'A_u'P A_v g of a scan, at held covariances. P is relative: that of sigma = 1.
#pragma once

#include "batch/predictors.h"
#include "fit/problem.h"

namespace lmmcore {

// The pairs (u, v) are (0, 0) and, with an interaction, (1, 0) and (1, 1). So u + v is a pair's place.
inline int num_pairs(const Units& units) { return 2 * units.width() - 1; }

class QuadraticForms {
 public:
  virtual ~QuadraticForms() = default;

  // How many predictors a tile should have.
  virtual Index tile_size() const = 0;
  // A row for each predictor and a column for each pair. `squares` has those of the tile's entries.
  virtual Matrix evaluate(const Context& context, const Matrix& tile, const Matrix& squares) const = 0;
};

// Of the ways that apply, that with the least work for `count` predictors. The model and the units must
// outlive it. `fixed_factor` is the solver's at the point.
std::unique_ptr<QuadraticForms> choose_forms(const Context& context, const Model& model, const Point& point,
                                             const Matrix& fixed_factor, const Units& units, Index count);

}  // namespace lmmcore
