// A covariance structure, as a sum of positive semi-definite matrices that vary freely, or as a curve.
#pragma once

#include <string>
#include <vector>

#include "covariance/curve.h"
#include "design/spec.h"

namespace lmmcore {

// One free matrix Theta. It adds U Theta U' to its term's covariance for each U in `to_given`, which
// is B Theta B' in the conditioned columns for the matching B in `to_conditioned`.
struct Cone {
  std::vector<Matrix> to_given, to_conditioned;
  Matrix from_given;  // Theta = from_given D from_given', for a D that has the structure

  // In place of the above. A point then holds its parameters as `values`, and no vectors.
  std::shared_ptr<const Curve> curve;

  int term = 0, factor = 0;  // the residuals come after all terms and factors
  double num_levels = 0;
  LevelSizes level_sizes = {};
  double resolution = 0;  // levels / rows: a variance below this is hard to tell from zero

  int size() const { return static_cast<int>(from_given.rows()); }
  int num_parameters() const { return curve ? curve->size() : size() * (size() + 1) / 2; }
};

// A term's given columns are (conditioned columns) loadings.
struct TermColumns {
  Matrix loadings;
  std::vector<bool> is_dependent;  // on earlier columns of the factor, in this term or not
  bool homogeneous;
};

// Theta = I should give the conditioned columns variances near 1. With the identity for loadings,
// the lower triangles of the Thetas are the parameters that users see. Effects that the data cannot
// show are left out.
std::vector<Cone> unstructured_cones(const TermColumns& columns);
std::vector<Cone> diagonal_cones(const TermColumns& columns);
std::vector<Cone> compound_symmetric_cones(const TermColumns& columns);
std::vector<Cone> autoregressive_cones(const TermColumns& columns);
std::vector<Cone> toeplitz_cones(const TermColumns& columns);

// Variances times correlations that depend on the lag.
std::vector<Cone> lag_cones(const TermColumns& columns, const LagCorrelations& correlations);
// One curve for terms with a basis each; `bases` is by Curve::Term::term. Without `conditioned`, its
// parameters are the users' own.
Cone linear_cone(const std::vector<std::vector<BasisMatrix>>& bases, std::vector<Curve::Term> terms,
                 bool conditioned);

std::vector<Cone> cones_of(const std::string& structure, const TermColumns& columns);

}  // namespace lmmcore
