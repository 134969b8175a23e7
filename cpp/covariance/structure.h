// A covariance structure, as a sum of positive semi-definite matrices that vary freely.
#pragma once

#include <string>
#include <vector>

#include "linalg/types.h"

namespace lmmcore {

// One free matrix Theta. It adds U Theta U' to its term's covariance for each U in `to_given`, which
// is B Theta B' in the conditioned columns for the matching B in `to_conditioned`.
struct Cone {
  std::vector<Matrix> to_given, to_conditioned;
  Matrix from_given;  // Theta = from_given D from_given', for a D that has the structure

  int term = 0, factor = 0;
  double num_levels = 0;
  double resolution = 0;  // levels / rows: a variance below this is hard to tell from zero

  int size() const { return static_cast<int>(from_given.rows()); }
  int num_parameters() const { return size() * (size() + 1) / 2; }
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

std::vector<Cone> cones_of(const std::string& structure, const TermColumns& columns);

}  // namespace lmmcore
