// The covariance parameters of a whole design. All covariances are relative to the residual variance.
#pragma once

#include "covariance/residual.h"
#include "covariance/structure.h"
#include "design/design.h"
#include "linalg/dense.h"

namespace lmmcore {

// By factor: the covariance of its conditioned effects. The residuals' parameters, if any, are one more
// entry, as a column. Directions treat them as one more factor too.
using Covariances = std::vector<Matrix>;
// By factor: a column vec(E) for each direction E in its covariance. They are numbered factor by factor.
using Directions = std::vector<Matrix>;
// By cone: Theta. A value of exactly zero is on the boundary.
using Point = std::vector<dense::Spectrum>;

// The set in which an optimiser searches. The cones are in the order of their factors, and
// then come the linear terms' curve and the residuals'.
struct Space {
  std::vector<int> factor_sizes;
  std::vector<Cone> cones;

  int num_parameters() const;
  bool has_curves() const;
  Covariances covariances(const Point& point) const;
  // For each cone, S E S' for E in the lower triangle by column: e_i e_i', or `off_diagonal` times
  // e_i e_j' + e_j e_i'. A space with curves needs a Chart instead.
  Directions directions(const std::vector<Matrix>& scalings, double off_diagonal) const;
  Point multiple_of_identity(double variance) const;
};

// A term's covariance is given given', and conditioned conditioned' in its factor's columns.
struct TermRoot {
  Matrix given, conditioned;
};

class Parameters {
 public:
  explicit Parameters(const Design& design);

  const Space& space() const { return space_; }
  // The parameters as users see them: each Theta is a part of a term's covariance.
  const Space& given_space() const { return given_space_; }
  // Whether some of the term's effects multiply columns that repeat its other ones.
  bool is_redundant(int term) const;
  int factor_of(int term) const { return factor_of_[term]; }
  // Null unless the design allows the marginal engine.
  const Residual* residual() const { return residual_.get(); }

  // One more entry may hold the residuals' parameters. Refuses covariances that lack their structure.
  Point point_at(const std::vector<Matrix>& by_term) const { return point_in(space_, by_term); }
  Point point_in(const Space& space, const std::vector<Matrix>& by_term) const;
  std::vector<TermRoot> roots(const Point& point) const;
  std::vector<TermRoot> roots(const std::vector<Matrix>& by_term) const;
  // The point is for the residuals' parameters.
  Covariances covariances(const std::vector<TermRoot>& roots, const Point& point = {}) const;

 private:
  void add_term(const TermSpec& term, int t, const TermColumns& columns, const Cone& like);

  std::vector<std::string> to_check_;  // by term: what a covariance that lacks its structure is told
  std::unique_ptr<Residual> residual_;
  Space space_, given_space_;
  std::vector<int> factor_of_;
  std::vector<Matrix> loadings_;  // by term
};

// One cone's part of Space::directions, through any of its loadings.
Matrix directions_of(const std::vector<Matrix>& loadings, const Matrix& scaling, double off_diagonal);

int rank_of(const dense::Spectrum& spectrum);
// For a curve, the number of parameters that are not on a bound.
int rank_of(const Cone& cone, const dense::Spectrum& theta);

}  // namespace lmmcore
