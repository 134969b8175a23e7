// Well-scaled coordinates around a point. Each cone has Theta = S X S' with S S' = Theta + resolution I,
// which makes the information about X close to a multiple of the identity. X is diagonal at the point.
// The coordinates are its lower triangle by column, with the entries off the diagonal times sqrt(2).
// Those of a curve are its parameters, each in a unit of its own.
//
// Where the criterion is constant along the point's own scale, the derivatives are those of a model with a
// known sigma, which has the same optimum and an information that can be inverted.
#pragma once

#include "engine/engine.h"

namespace lmmcore {

constexpr double kRootTwo = 1.4142135623730950488;

struct Chart {
  // With `plain`, the coordinates are the entries of Theta and the curves' parameters as they are.
  Chart(const Space& space, const Point& point, bool plain = false);

  // The engine's derivatives, in these coordinates. It must be at the point.
  Derivatives differentiate(Engine& engine, Detail detail) const;
  ContrastDerivatives differentiate_contrasts(Engine& engine, const Matrix& contrasts,
                                              const Matrix& combinations) const;
  // By term: a column vec(dD) for each coordinate. One more entry has the residuals' parameters, if any.
  std::vector<Matrix> term_jacobians(const std::vector<TermSpec>& terms) const;
  // A curve's parameters at coordinates x. Within rounding of a bound they are on it.
  Vector parameters_at(int cone, const Vector& x) const;

  int count(int cone) const { return first[cone + 1] - first[cone]; }

  // The points of the same ranks: which coordinates move along them, and what their bending adds to a
  // Hessian at an optimum with this gradient.
  struct Face {
    std::vector<int> free;
    Matrix curvature;
  };
  Face face(const Vector& gradient) const;

  const Space& space;
  const Point& point;
  std::vector<int> sizes;        // by cone: X's order, or minus the number of a curve's parameters
  std::vector<int> first;        // where its coordinates start
  std::vector<Matrix> scalings;  // S
  std::vector<double> resolutions;
  Vector origin;               // the point's own coordinates
  Vector units, lower, upper;  // of the curves' coordinates
  Directions directions;
  // If a curve has several terms: how the directions add up to the coordinates. Empty otherwise.
  Matrix mixing;
  bool is_scale_free;

 private:
  void fix_spare_scale(Derivatives& derivatives) const;

  bool is_plain_;
};

Matrix unpack(const double* packed, int size);
void pack(const Matrix& symmetric, double* packed);

}  // namespace lmmcore
