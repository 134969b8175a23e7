#include "fit/findings.h"

#include "fit/effects.h"
#include "optimize/steps.h"

namespace lmmcore {

// The weighted mean of the rows' ratios is at hand, and spares most calls the pass over the rows.
bool effects_seem_absent(const Context& context, const Model& model, const Point& point) {
  constexpr double kAbsentRatio = 0.01;
  double mean = 0;
  for (const Matrix& covariance : model.parameters().space().covariances(point)) mean += covariance.trace();
  return mean <= kAbsentRatio &&
         largest_ratio(context, model.design(), model.parameters().roots(point)) <= kAbsentRatio;
}

// The pivot is the effect that adds most to the variance of an average row, so units do not matter.
Matrix effects_to_keep(const Model& model, const Point& point) {
  std::vector<double> flags;
  const std::vector<TermRoot> roots = model.parameters().roots(point);
  for (int t = 0; t < count_of(roots); ++t) {
    const Factor& factor = model.design().factors()[model.parameters().factor_of(t)];
    Index first = 0;
    for (int i = 0; factor.terms[i] != t; ++i) first += roots[factor.terms[i]].given.rows();
    Matrix rest = roots[t].given.transpose();
    for (Index j = 0; j < rest.cols(); ++j) rest.col(j) *= factor.loadings.col(first + j).norm();
    const std::size_t at = flags.size();
    flags.resize(at + rest.cols());
    for (Index kept = 0; kept < rest.rows(); ++kept) {
      Index pivot = 0;
      for (Index j = 1; j < rest.cols(); ++j) pivot = rest.col(j).norm() > rest.col(pivot).norm() ? j : pivot;
      flags[at + pivot] = 1;
      const Vector axis = rest.col(pivot).normalized();
      for (Index j = 0; j < rest.cols(); ++j) rest.col(j) -= axis * axis.dot(rest.col(j));
      rest.col(pivot).setZero();
    }
  }
  return ConstMatrixView(flags.data(), count_of(flags), 1);
}

Vector covariance_entries(const Model& model, const Point& point) {
  std::vector<double> entries;
  for (const TermRoot& root : model.parameters().roots(point)) {
    const Matrix covariance = small_product(root.given, root.given.transpose());
    entries.insert(entries.end(), covariance.data(), covariance.data() + covariance.size());
  }
  return ConstVectorView(entries.data(), count_of(entries));
}

}  // namespace lmmcore
