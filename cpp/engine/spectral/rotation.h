// The levels of a factor with one effect and a covariance K, turned into independent ones.
//
// On the levels with rows, Z = Q R with a diagonal R, and R K R = U S U'. So Z K Z' = (Q U) S (Q U)': the
// columns Q U sqrt(S) are those of a plain leaf. Its effects u give the levels' own as b = G u, with
// G = K R U S^-1/2. What that leaves of K is independent of the data.
#pragma once

#include "engine/henderson_preparation.h"

namespace lmmcore {

class Rotation {
 public:
  // `seen` lists the levels with rows, and R has an entry for each. The first two must outlive this.
  Rotation(const Context& context, const KnownLevels& known, const std::vector<int32_t>& seen, Vector r);

  Index order() const { return r_.size(); }
  const Vector& roots() const { return roots_; }  // sqrt(S)
  // Multiply `width` columns, `ld` apart, by U' and by U, in place.
  void turn(const Context& context, double* columns, Index ld, Index width) const;
  void turn_back(const Context& context, Matrix& columns) const;
  // G u.
  Vector on_levels(const Vector& effects) const;
  // For every level, given the turned products and the root of the effects' variance.
  LeafPosteriors posteriors(const Context& context, const Products& products, double root) const;

 private:
  // G' for levels [first, first + count), and what it leaves of their variances.
  Matrix loadings(const Context& context, Index first, Index count, Vector& unseen) const;

  const KnownLevels& known_;
  const std::vector<int32_t>& seen_;
  Vector r_;
  std::shared_ptr<const dense::Spectrum> spectrum_;
  Vector roots_, inverse_roots_;  // the second is 0 where S is
};

}  // namespace lmmcore
