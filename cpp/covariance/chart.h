// Well-scaled coordinates around a point. Each cone has Theta = S X S' with S S' = Theta + resolution I,
// which makes the information about X close to a multiple of the identity. X is diagonal at the point.
// The coordinates are its lower triangle by column, with the entries off the diagonal times sqrt(2).
#pragma once

#include "covariance/parameters.h"

namespace lmmcore {

constexpr double kRootTwo = 1.4142135623730950488;

struct Chart {
  Chart(const Space& space, const Point& point);

  int count(int cone) const { return first[cone + 1] - first[cone]; }

  // The points of the same ranks: which coordinates move along them, and what their bending adds to a
  // Hessian at an optimum with this gradient.
  struct Face {
    std::vector<int> free;
    Matrix curvature;
  };
  Face face(const Vector& gradient) const;

  std::vector<int> sizes, first;  // by cone: X's order, and where its coordinates start
  std::vector<Matrix> scalings;   // S
  Vector origin;                  // the point's own coordinates
  Directions directions;
};

Matrix unpack(const double* packed, int size);
void pack(const Matrix& symmetric, double* packed);

}  // namespace lmmcore
