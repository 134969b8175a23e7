// Effects i and j have correlation rho^|i - j|.
#include <cmath>

#include "covariance/structure.h"

namespace lmmcore {

std::vector<Cone> autoregressive_cones(const TermColumns& columns) {
  const Index k = columns.loadings.cols();
  const auto by_lag = [k](const Complex* rho, Complex* lags) {
    lags[0] = 1;
    for (Index lag = 1; lag < k; ++lag) lags[lag] = lags[lag - 1] * *rho;
  };
  // A lag shows no correlation if its variances are zero. Only an odd one shows the sign.
  const auto from_lags = [k](const Vector& lags) {
    for (const Index first : {1, 2}) {
      for (Index lag = first; lag < k; lag += 2) {
        if (lags[lag] != 0)
          return Vector::Constant(1, std::copysign(std::pow(std::abs(lags[lag]), 1.0 / lag), lags[lag]));
      }
    }
    return Vector::Constant(1, 0.0);
  };
  return lag_cones(columns, {-Vector::Ones(1), Vector::Ones(1), {k, by_lag}, from_lags});
}

}  // namespace lmmcore
