#include "optimize/steps.h"

namespace lmmcore {

Judge::Judge(const Context& context, Engine& engine, const Space& space, double tolerance)
    : space_(space), settings_{tolerance, 0, {}}, newton_(context, engine, space, settings_) {}

bool Judge::accepts(Optimum& at) {
  Optimum verdict = newton_.minimise(at.point);
  // The test ends with a step that it predicts to gain nothing. One that does gain disproves it.
  const double gained = at.value - verdict.value;
  const bool is_disproved = gained > 10 * std::max(settings_.tolerance, verdict.noise);
  const bool passed = verdict.converged() && !is_disproved;
  at.gap = is_disproved ? gained : verdict.gap;
  if (passed) {
    at.stop = verdict.stop;
    bool is_lowered = false;
    for (int c = 0; c < count_of(at.point); ++c)
      is_lowered |= rank_of(space_.cones[c], verdict.point[c]) < rank_of(space_.cones[c], at.point[c]);
    if (is_lowered) {
      at.point = std::move(verdict.point);
      at.value = verdict.value;
    }
  }
  newton_.restore(at);
  return passed;
}

std::vector<Matrix> unit_scalings(const Space& space) {
  std::vector<Matrix> scalings;
  for (const Cone& cone : space.cones) scalings.push_back(Matrix::Identity(cone.size(), cone.size()));
  return scalings;
}

dense::Spectrum theta_of(const Matrix& scaling, const Matrix& x, int most_rank) {
  constexpr double kRoundingShare = 1e-13;
  const dense::Spectrum inner = dense::spectrum(x);
  int rank = 0;
  while (rank < most_rank && inner.values[rank] > kRoundingShare * std::max(inner.values[0], 1.0)) ++rank;
  Matrix kept = Matrix::Zero(x.rows(), x.rows());
  for (int j = 0; j < rank; ++j) kept(j, j) = inner.values[j];
  dense::Spectrum theta = dense::spectrum(congruence(small_product(scaling, inner.vectors), kept));
  for (int j = 0; j < x.rows(); ++j) theta.values[j] = j < rank ? std::max(theta.values[j], 0.0) : 0;
  return theta;
}

Matrix small_product(const Matrix& a, const Matrix& b) {
  Matrix product = Matrix::Zero(a.rows(), b.cols());
  for (Index j = 0; j < b.cols(); ++j) {
    for (Index k = 0; k < a.cols(); ++k) {
      if (b(k, j) != 0) product.col(j) += b(k, j) * a.col(k);
    }
  }
  return product;
}

Matrix congruence(const Matrix& a, const Matrix& b) {
  return small_product(small_product(a, b), a.transpose());
}

}  // namespace lmmcore
