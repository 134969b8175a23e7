// A correlation for each lag. The parameters are the partial autocorrelations: any in [-1, 1] give a
// positive semi-definite matrix, through the Durbin-Levinson recursion.
#include "covariance/structure.h"

namespace lmmcore {
namespace {

// At each lag, partial_at(lag, predicted, rest) gives the partial autocorrelation. The correlation is
// then predicted + rest * partial.
template <class Number, class Partial>
void durbin_levinson(Index size, Number* lags, Partial partial_at) {
  std::vector<Number> weights(size), earlier;
  Number rest = lags[0] = 1;
  for (Index lag = 1; lag < size; ++lag) {
    Number predicted = 0;
    for (Index j = 1; j < lag; ++j) predicted += weights[j] * lags[lag - j];
    const Number partial = weights[lag] = partial_at(lag, predicted, rest);
    lags[lag] = predicted + rest * partial;
    earlier = weights;
    for (Index j = 1; j < lag; ++j) weights[j] -= partial * earlier[lag - j];
    rest *= 1.0 - partial * partial;
  }
}

}  // namespace

LagCorrelations toeplitz_correlations(Index size) {
  const auto by_lag = [size](const Complex* partials, Complex* lags) {
    durbin_levinson(size, lags, [&](Index lag, Complex, Complex) { return partials[lag - 1]; });
  };
  const auto from_lags = [size](const Vector& given) {
    Vector partials(size - 1), lags(size);
    durbin_levinson(size, lags.data(), [&](Index lag, double predicted, double rest) {
      return partials[lag - 1] = rest > 1e-12 ? std::clamp((given[lag] - predicted) / rest, -1.0, 1.0) : 0;
    });
    return partials;
  };
  return {-Vector::Ones(size - 1), Vector::Ones(size - 1), {size, by_lag}, from_lags};
}

std::vector<Cone> toeplitz_cones(const TermColumns& columns) {
  return lag_cones(columns, toeplitz_correlations(columns.loadings.cols()));
}

}  // namespace lmmcore
