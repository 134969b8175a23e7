#include "covariance/structure.h"

#include <utility>

namespace lmmcore {

std::vector<Cone> cones_of(const std::string& structure, const TermColumns& columns) {
  constexpr std::pair<const char*, decltype(&unstructured_cones)> kStructures[] = {
      {"us", unstructured_cones},    {"diag", diagonal_cones}, {"cs", compound_symmetric_cones},
      {"ar1", autoregressive_cones}, {"toep", toeplitz_cones},
  };
  for (const auto& [name, build] : kStructures) {
    if (structure == name) return build(columns);
  }
  throw Error("There is no covariance structure '" + structure + "'.");
}

}  // namespace lmmcore
