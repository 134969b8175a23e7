// J, the prior precision of the reduced system's spherical effects: Q (x) I for a factor with a LevelPrior,
// the identity for any other, and zero on the fixed columns.
#pragma once

#include "design/layout.h"
#include "linalg/block_cholesky.h"

namespace lmmcore {

class Priors {
 public:
  // The layout and the matrix E must outlive this.
  Priors(const Layout& layout, BlockMatrix& matrix);

  // Factorises E + J, and leaves E as it is. False if that is not positive definite.
  bool factorise(const Context& context, BlockCholesky& cholesky);
  // Each row times J. It is zero on the fixed columns already, or they are not read.
  Matrix times(Matrix rows) const;
  double log_det() const { return log_det_; }
  // As in Criterion::noise, for J's part of the pivots.
  double cancelled() const { return cancelled_; }

 private:
  struct Entry {
    double* place;
    double value;
  };

  const Layout& layout_;
  BlockMatrix& matrix_;
  std::vector<Entry> entries_;  // the lower triangle; none if J is the identity on the effects
  double log_det_ = 0, cancelled_ = 0;
};

// From a row for each of a factor's nodes to one for each of its levels.
Matrix on_levels(const Layout::Block& factor, Matrix on_nodes);
// For each of its levels, vec of the covariance of its effects, from that of the reduced system's columns.
Matrix level_covariances(const Context& context, const Layout::Block& factor, const BlockMatrix& covariance);

}  // namespace lmmcore
