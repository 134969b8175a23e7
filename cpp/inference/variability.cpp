#include "inference/variability.h"

#include <numeric>

namespace lmmcore {
namespace {

// Twice the pseudo-inverse of the criterion's Hessian [nu mixed'; mixed rest], on sigma and `free`.
Matrix covariance_from(const Context& context, const Criterion& criterion, const Vector& mixed,
                       const Matrix& rest, const std::vector<int>& free) {
  // A chart's coordinate has about 1 of information for each level, and a differenced F has 8 digits.
  constexpr double kNoInformation = 1e-11, kNotIdentified = 1e-7;
  const Index m = mixed.size();
  Matrix hessian(m + 1, m + 1), covariance = Matrix::Zero(m + 1, m + 1);
  hessian << criterion.degrees, mixed.transpose(), mixed, rest;
  std::vector<int> kept;
  if (!criterion.sigma) kept.push_back(0);
  for (const int a : free) {
    if (rest(a, a) > kNoInformation) kept.push_back(a + 1);
  }
  if (kept.empty()) return covariance;
  const Index size = count_of(kept);
  const Vector scale = hessian.diagonal()(kept).array().rsqrt();
  Matrix scaled = scale.asDiagonal() * hessian(kept, kept) * scale.asDiagonal();
  Matrix factor = scaled - kNotIdentified * Matrix::Identity(size, size), inverse(size, size);
  if (dense::cholesky(context, size, factor.data(), size) &&
      dense::cholesky(context, size, scaled.data(), size)) {
    dense::invert_cholesky(context, size, scaled.data(), inverse.data(), size);
    dense::mirror_lower(inverse);
  } else {
    const auto [values, vectors] = dense::spectrum(scaled);
    const Vector inverted = (values.array() > kNotIdentified).select(values.cwiseInverse(), 0);
    inverse = vectors * inverted.asDiagonal() * vectors.transpose();
  }
  inverse = 2 * scale.asDiagonal() * inverse * scale.asDiagonal();
  covariance(kept, kept) = inverse;
  return covariance;
}

}  // namespace

Variability variability(const Context& context, Engine& engine, const Criterion& criterion,
                        const Chart& chart, bool whole) {
  const Derivatives d = chart.differentiate(engine, Detail::exact);
  const Chart::Face face = chart.face(d.score());
  Variability result{covariance_from(context, criterion, d.quadratic,
                                     d.curved(2 * d.moved - d.products + face.curvature), face.free),
                     {},
                     {}};
  if (!whole) return result;
  std::vector<int> all(d.trace.size());
  std::iota(all.begin(), all.end(), 0);
  result.expected = covariance_from(context, criterion, d.trace, d.products, face.free);
  result.unconstrained = covariance_from(context, criterion, d.trace, d.products, all);
  return result;
}

Point shifted_point(const Space& space, const Point& from, const Vector& shift) {
  const Chart chart(space, from);
  Point point = from;
  const Vector moved = chart.origin + shift;
  for (int c = 0; c < count_of(point); ++c) {
    if (space.cones[c].curve) {
      point[c].values = chart.parameters_at(c, moved);
      continue;
    }
    const Matrix half = chart.scalings[c].lazyProduct(unpack(&moved[chart.first[c]], chart.sizes[c]));
    point[c] = dense::spectrum(half.lazyProduct(chart.scalings[c].transpose()));
    point[c].values = point[c].values.cwiseMax(0);
  }
  return point;
}

double satterthwaite(const ContrastDerivatives& derivatives, const Matrix& covariance, const Vector& w) {
  Vector gradient(covariance.rows());
  gradient[0] = w.dot(derivatives.covariance.lazyProduct(w));
  for (Index a = 1; a < gradient.size(); ++a) gradient[a] = w.dot(derivatives.first[a - 1].lazyProduct(w));
  gradient /= double{gradient[0]};
  return 2 / gradient.dot(covariance.lazyProduct(gradient));
}

double combine_degrees(const Vector& degrees) {
  if (degrees.maxCoeff() <= degrees.minCoeff() + 1e-8) return degrees.mean();
  if (degrees.minCoeff() <= 2) return 2;
  // 2 E / (E - r) with E the sum of nu / (nu - 2).
  return 2 + static_cast<double>(degrees.size()) / (degrees.array() - 2).inverse().sum();
}

}  // namespace lmmcore
