// A covariance K between the levels of a grouping, in the form that each engine needs. A level needs no rows.
#pragma once

#include <memory>
#include <mutex>
#include <optional>

#include "linalg/dense.h"
#include "linalg/sparse_cholesky.h"

namespace lmmcore {

// K = M Q^-1 M', for Henderson's equations. Their unknowns are the nodes, which have the precision Q.
//
// Where K has a well-conditioned inverse, the nodes are the levels. Otherwise each set of related levels has
// a run of nodes: its own levels, or if it is nearly singular, its eigenvectors with Q = I.
struct LevelPrior {
  std::shared_ptr<const SparseRows> precision;  // where M is not I, its pattern joins all nodes of a set
  SparseRows loadings;                          // M, or no rows for I
  double log_det = 0;                           // of Q
  double cancelled = 0;                         // the sum of Q_jj (Q^-1)_jj

  int num_nodes() const { return precision->size(); }
  bool has_loadings() const { return loadings.size() > 0; }
};

// Threads may share it.
class KnownLevels {
 public:
  struct Summary {
    Vector variances;  // the diagonal of K
    double log_det;    // of K
  };
  // The matrices have both triangles. A covariance must be positive semi-definite.
  static std::shared_ptr<KnownLevels> from_covariance(SparseRows covariance);
  // Null if it is not positive definite. A summary saves its factorisation, and with it that check.
  static std::shared_ptr<KnownLevels> from_precision(const Context& context, SparseRows precision,
                                                     std::optional<Summary> summary);

  int size() const { return count_of(variances_); }
  const Vector& variances() const { return variances_; }
  // Null for a precision that relates large sets of levels.
  const SparseRows* covariance() const { return covariance_ ? &*covariance_ : nullptr; }
  bool is_given_as_covariance() const { return is_given_as_covariance_; }
  // The sets of levels that are related, if only through others.
  const Lists& sets() const { return sets_; }
  double cubed_sizes() const;  // summed over those

  // It is found on first use.
  std::shared_ptr<const LevelPrior> prior(const Context& context) const;
  // That of S K S on some levels, for a diagonal S. It is found once for all who hold it at the same time.
  std::shared_ptr<const dense::Spectrum> spectrum(const Context& context, const std::vector<int32_t>& levels,
                                                  const Vector& scales) const;
  // Each row times K.
  Matrix times(const Context& context, const Matrix& rows) const;
  // Gives each row of independent standard normal numbers the covariance K.
  Matrix correlate(const Context& context, const Matrix& normals) const;

 private:
  struct ScaledSpectrum : dense::Spectrum {
    std::vector<int32_t> levels;
    Vector scales;
  };
  // What is found on first use. The work is done outside the lock, so that a fork never inherits it held for
  // long; two threads may then do it both.
  template <class Value, class Find>
  std::shared_ptr<const Value> remembered(std::shared_ptr<const Value>& value, Find find) const;

  std::shared_ptr<const SparseCholesky> root(const Context& context) const;

  bool is_given_as_covariance_ = false;
  Vector variances_;
  Lists sets_;
  std::optional<SparseRows> covariance_;
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const LevelPrior> prior_;
  mutable std::shared_ptr<const SparseCholesky> root_;  // of the prior's precision
  mutable std::weak_ptr<const ScaledSpectrum> spectrum_;
};

}  // namespace lmmcore
