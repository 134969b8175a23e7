// Independent effects: a variance for each, or one that all share.
#include <cmath>

#include "covariance/structure.h"

namespace lmmcore {

std::vector<Cone> diagonal_cones(const TermColumns& columns) {
  const Index k = columns.loadings.cols(), sharing = columns.homogeneous ? k : 1;
  std::vector<Cone> cones;
  for (Index first = 0; first < k; first += sharing) {
    const double scale = columns.loadings.middleCols(first, sharing).stableNorm() / std::sqrt(sharing);
    if (scale == 0) continue;
    Cone& cone = cones.emplace_back();
    cone.from_given = scale * Vector::Unit(k, first).transpose();
    for (Index j = first; j < first + sharing; ++j) {
      cone.to_given.push_back(Vector::Unit(k, j) / scale);
      cone.to_conditioned.push_back(columns.loadings.col(j) / scale);
    }
  }
  return cones;
}

}  // namespace lmmcore
