#include "covariance/chart.h"

namespace lmmcore {

Chart::Chart(const Space& space, const Point& point)
    : first{0}, origin(Vector::Zero(space.num_parameters())) {
  for (int c = 0; c < count_of(point); ++c) {
    const Cone& cone = space.cones[c];
    const auto shifted = point[c].values.array() + cone.resolution;
    scalings.push_back(point[c].vectors * shifted.sqrt().matrix().asDiagonal());
    for (int j = 0, at = first[c]; j < cone.size(); at += cone.size() - j++)
      origin[at] = point[c].values[j] / shifted[j];
    sizes.push_back(cone.size());
    first.push_back(first[c] + cone.num_parameters());
  }
  directions = space.directions(scalings, 1 / kRootTwo);
}

// At rank r, X = [A B'; B B A^-1 B']. The last block moves to second order, against the gradient there.
Chart::Face Chart::face(const Vector& gradient) const {
  Face result{{}, Matrix::Zero(origin.size(), origin.size())};
  for (int c = 0; c < count_of(sizes); ++c) {
    const Matrix slope = unpack(&gradient[first[c]], sizes[c]);
    const Index nullity = (unpack(&origin[first[c]], sizes[c]).diagonal().array() <= 0).count();
    for (int at = first[c], count = sizes[c]; count > nullity; at += count--) {
      for (int i = 0; i < count; ++i) result.free.push_back(at + i);
      result.curvature.block(at + count - nullity, at + count - nullity, nullity, nullity) =
          slope.bottomRightCorner(nullity, nullity) / origin[at];
    }
  }
  return result;
}

Matrix unpack(const double* packed, int size) {
  Matrix symmetric(size, size);
  for (int j = 0; j < size; ++j) {
    symmetric(j, j) = *packed++;
    for (int i = j + 1; i < size; ++i) symmetric(i, j) = symmetric(j, i) = *packed++ / kRootTwo;
  }
  return symmetric;
}

void pack(const Matrix& symmetric, double* packed) {
  for (Index j = 0; j < symmetric.rows(); ++j) {
    *packed++ = symmetric(j, j);
    for (Index i = j + 1; i < symmetric.rows(); ++i) *packed++ = symmetric(i, j) * kRootTwo;
  }
}

}  // namespace lmmcore
