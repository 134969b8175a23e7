// Which terms have parameters that could take other values and fit as well.
#pragma once

#include "covariance/parameters.h"

namespace lmmcore {

// `is_confounded` is by cone. The residuals count as one term after the last.
inline std::vector<int> unidentified_terms(const Parameters& parameters, int num_terms,
                                           const std::vector<bool>& is_confounded) {
  std::vector<int> terms;
  for (int t = 0; t <= num_terms; ++t) {
    bool is_unidentified = parameters.is_redundant(t);
    for (int c = 0; c < count_of(is_confounded); ++c)
      is_unidentified |= parameters.space().cones[c].term == t && is_confounded[c];
    if (is_unidentified) terms.push_back(t);
  }
  return terms;
}

}  // namespace lmmcore
