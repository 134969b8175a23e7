#include "inference/variability.h"

#include <numeric>

#include "covariance/roots.h"
#include "optimize/identification.h"

namespace lmmcore {
namespace {

// A chart's coordinate has about 1 of information for each level, unless other variances hide it. Less than
// this of it, or of a combination of coordinates of unit information, may be rounding error.
constexpr double kLittleInformation = kExactNoInformation, kLittleCombined = kDifferencedNoInformation;
// Where the design identifies all parameters it is real, down to this.
constexpr double kLeastCombined = 1e-13;

// Inverts Hessians of the criterion at one estimate. Whether little information is none does not show at the
// estimate, where it depends on units, so in doubt the design is asked.
class Inverter {
 public:
  Inverter(const Context& context, Engine& engine, const Criterion& criterion, const Chart& chart)
      : context_(context), engine_(engine), criterion_(criterion), chart_(chart) {}

  // Twice the pseudo-inverse of [nu mixed'; mixed rest], on sigma and `free`.
  Matrix covariance(const Vector& mixed, const Matrix& rest, const std::vector<int>& free) {
    const Index m = mixed.size();
    Matrix hessian(m + 1, m + 1), covariance = Matrix::Zero(m + 1, m + 1);
    hessian << criterion_.degrees, mixed.transpose(), mixed, rest;
    std::vector<int> kept;
    if (!criterion_.sigma && !chart_.is_scale_free) kept.push_back(0);
    for (const int a : free) {
      if (rest(a, a) > kLittleInformation || (rest(a, a) > 0 && !is_confounded(a))) kept.push_back(a + 1);
    }
    if (kept.empty()) return covariance;
    const Index size = count_of(kept);
    const Vector scale = hessian.diagonal()(kept).array().rsqrt();
    Matrix scaled = scale.asDiagonal() * hessian(kept, kept) * scale.asDiagonal();
    Matrix factor = scaled - kLittleCombined * Matrix::Identity(size, size), inverse(size, size);
    if (dense::cholesky(context_, size, factor.data(), size) &&
        dense::cholesky(context_, size, scaled.data(), size)) {
      dense::invert_cholesky(context_, size, scaled.data(), inverse.data(), size);
      dense::mirror_lower(inverse);
    } else {
      const auto [values, vectors] = dense::spectrum(scaled);
      const double least = identification().is_complete() ? kLeastCombined : kLittleCombined;
      const Vector inverted = (values.array() > least).select(values.cwiseInverse(), 0);
      inverse = vectors * inverted.asDiagonal() * vectors.transpose();
    }
    inverse = 2 * scale.asDiagonal() * inverse * scale.asDiagonal();
    covariance(kept, kept) = inverse;
    return covariance;
  }

 private:
  bool is_confounded(int coordinate) {
    const auto after = std::upper_bound(chart_.first.begin(), chart_.first.end(), coordinate);
    return identification().is_confounded[after - chart_.first.begin() - 1];
  }

  const Identification& identification() {
    if (!identification_) {
      identification_ = identify(context_, engine_, chart_.space);
      engine_.evaluate(chart_.space.covariances(chart_.point));
    }
    return *identification_;
  }

  const Context& context_;
  Engine& engine_;
  const Criterion& criterion_;
  const Chart& chart_;
  std::optional<Identification> identification_;
};

}  // namespace

Variability variability(const Context& context, Engine& engine, const Criterion& criterion,
                        const Chart& chart, Wanted wanted) {
  const Derivatives d = chart.differentiate(engine, wanted == Wanted::all ? Detail::exact : Detail::observed);
  require_solved(engine);
  const Chart::Face face = chart.face(d.score());
  Inverter inverter(context, engine, criterion, chart);
  Variability result{
      inverter.covariance(d.quadratic, d.curved(2 * d.moved - d.products + face.curvature), face.free),
      {},
      {}};
  if (wanted == Wanted::observed || d.is_only_observed) return result;
  result.is_whole = true;
  std::vector<int> all(d.trace.size());
  std::iota(all.begin(), all.end(), 0);
  result.expected = inverter.covariance(d.trace, d.products, face.free);
  result.unconstrained = inverter.covariance(d.trace, d.products, all);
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
    const auto [values, vectors] = dense::spectrum(unpack(&moved[chart.first[c]], chart.sizes[c]));
    point[c] = spectrum_of_root(chart.scalings[c] * vectors * values.cwiseMax(0).cwiseSqrt().asDiagonal());
  }
  return point;
}

Vector satterthwaite(const Vector& variances, const Matrix& slopes, const Matrix& covariance) {
  constexpr double kCertain = 1e-15;  // a relative variance that is only rounding
  Vector degrees = Vector::Constant(variances.size(), kInfinity), gradient;
  for (Index j = 0; j < variances.size(); ++j) {
    if (!(variances[j] > 0)) continue;
    gradient = slopes.col(j) / variances[j];
    double spread = 0;
    for (Index a = 0; a < gradient.size(); ++a) spread += gradient[a] * covariance.col(a).dot(gradient);
    if (spread > kCertain) degrees[j] = 2 / spread;
  }
  return degrees;
}

double satterthwaite(const ContrastDerivatives& derivatives, const Matrix& covariance, const Vector& w) {
  Matrix slopes(covariance.rows(), 1);
  slopes(0) = w.dot(derivatives.covariance.lazyProduct(w));
  for (Index a = 1; a < slopes.rows(); ++a) slopes(a) = w.dot(derivatives.first[a - 1].lazyProduct(w));
  return satterthwaite(Vector::Constant(1, slopes(0)), slopes, covariance)[0];
}

ContrastTest test_contrast(const Context& context, const ContrastDerivatives& derivatives,
                           const Matrix& covariance, const Vector& estimates, double sigma) {
  constexpr double kDependent = 16 * kEpsilon;  // the share of a row's variance that the others leave
  const Matrix axes = dense::spectrum(derivatives.covariance).vectors;
  const Index count = axes.cols();
  Vector degrees(count), white = estimates;
  for (Index i = 0; i < count; ++i) degrees[i] = satterthwaite(derivatives, covariance, axes.col(i));
  ContrastTest test{estimates[0], sigma * std::sqrt(derivatives.covariance(0, 0)), kNaN,
                    combine_degrees(degrees)};
  Matrix factor = derivatives.covariance;
  if (!dense::cholesky(context, count, factor.data(), count) ||
      (factor.diagonal().array().square() <= kDependent * derivatives.covariance.diagonal().array()).any())
    return test;
  dense::solve_forward(context, count, factor.data(), count, 1, white.data());
  test.f = white.squaredNorm() / (sigma * sigma * static_cast<double>(count));
  return test;
}

double combine_degrees(const Vector& degrees) {
  constexpr double kEqualDegrees = 1e-8;
  if (degrees.maxCoeff() <= degrees.minCoeff() + kEqualDegrees) return degrees.mean();
  if (degrees.minCoeff() <= 2) return 2;
  // 2 E / (E - r) with E the sum of nu / (nu - 2).
  return 2 + static_cast<double>(degrees.size()) / (degrees.array() - 2).inverse().sum();
}

}  // namespace lmmcore
