#include "inference/tester.h"

#include <tuple>

namespace lmmcore {
namespace {

// The degrees of freedom are found for this many coefficients at a time.
constexpr Index kContrastsAtOnce = 16;

// R with R R' = the covariance. It keeps its digits whatever the scales of the parameters.
Matrix scaled_root(const Matrix& covariance) {
  constexpr double kNoVariance = 1e-14;  // an eigenvalue of the correlations that is rounding error
  if (covariance.size() == 0) return {};
  const Vector sd = (covariance.diagonal().array() > 0).select(covariance.diagonal().cwiseSqrt(), 1);
  const auto [values, vectors] = dense::spectrum(covariance.cwiseQuotient(sd * sd.transpose()));
  const Index rank = (values.array() > kNoVariance).count();
  return sd.asDiagonal() * vectors.leftCols(rank) * values.head(rank).cwiseSqrt().asDiagonal();
}

}  // namespace

Tester::Tester(const Context& context, const Model& model, Problem& problem, const Solution& solution,
               Degrees degrees)
    : context_(context),
      design_(model.design()),
      engine_(problem.engine()),
      solution_(solution),
      degrees_(degrees),
      chart_(model.parameters().space(), solution.point) {
  const Space& space = chart_.space;
  if (is_counted()) {
    covariance_.setZero(1, 1);
  } else if (degrees == Degrees::satterthwaite || degrees == Degrees::kenward_roger_observed) {
    covariance_ = variability(context, engine_, problem.criterion(), chart_, Wanted::observed).observed;
  } else {
    // The expected information is that of REML, whatever was fitted.
    const Criterion criterion = model.criterion(Method::reml);
    const std::unique_ptr<Solver> own =
        problem.criterion().restricted ? nullptr : problem.new_engine(criterion);
    if (own) own->evaluate(space.covariances(solution.point));
    const Variability found = variability(context, own ? *own : engine_, criterion, chart_, Wanted::all);
    covariance_ = is_adjusted() ? found.unconstrained : found.expected;
  }
  // The second-order term has nothing along sigma, as P X = 0.
  const Index m = space.num_parameters();
  if (is_adjusted()) combinations_ = scaled_root(covariance_.bottomRightCorner(m, m));
}

double Tester::counted_degrees() const {
  const auto left = static_cast<double>(design_.num_observations() - design_.fixed().rank());
  return degrees_ == Degrees::residual ? left : kInfinity;
}

ContrastDerivatives Tester::differentiate(const Matrix& conditioned) const {
  if (!is_counted()) return chart_.differentiate_contrasts(engine_, conditioned, combinations_);
  const Matrix factor = engine_.fixed_factor();
  Matrix half = conditioned, covariance(half.rows(), half.rows());
  dense::solve_forward(context_, factor.rows(), factor.data(), factor.rows(), half.rows(), half.data());
  dense::times_transpose(context_, half, half, covariance.data());
  return {std::move(covariance), {}, {}};
}

void Tester::test_coefficients(const std::vector<int>& columns, double* se, double* df) const {
  for (const int column : columns) {
    se[column] = std::sqrt(solution_.vcov(column, column));
    df[column] = counted_degrees();
  }
  for (Index first = 0; first < count_of(columns) && !is_counted(); first += kContrastsAtOnce) {
    const Index count = std::min(kContrastsAtOnce, count_of(columns) - first);
    const std::vector<int> own(columns.begin() + first, columns.begin() + first + count);
    const ContrastDerivatives d = differentiate(design_.fixed().map(own, Eigen::all));
    for (Index i = 0; i < count; ++i) {
      // For one contrast, Kenward and Roger's degrees of freedom come to Satterthwaite's formula.
      df[own[i]] = satterthwaite(d, covariance_, Vector::Unit(count, i));
      if (is_adjusted()) se[own[i]] = solution_.sigma * std::sqrt(d.covariance(i, i) + 2 * d.second(i, i));
    }
  }
}

ContrastTest Tester::test(const Hypothesis& hypothesis) const {
  const ContrastDerivatives d = differentiate(hypothesis.contrast * design_.fixed().map);
  const Vector estimates = hypothesis.contrast * solution_.coef - hypothesis.values;
  ContrastTest test = test_contrast(context_, d, covariance_, estimates, solution_.sigma);
  if (is_counted()) test.df_den = counted_degrees();
  if (!is_adjusted() || std::isnan(test.f)) return test;

  const Index q = estimates.size();
  Matrix factor = d.covariance;
  dense::cholesky(context_, q, factor.data(), q);
  const auto whitened_rows = [&](Matrix rows) {
    dense::solve_forward(context_, q, factor.data(), q, rows.rows(), rows.data());
    return rows;
  };
  const auto whitened = [&](const Matrix& square) {
    return whitened_rows(whitened_rows(square).transpose());
  };
  Matrix slopes(q * q, covariance_.rows());
  for (Index a = 0; a < slopes.cols(); ++a)
    MatrixView(&slopes(0, a), q, q) = whitened(a == 0 ? d.covariance : d.first[a - 1]);
  const Matrix adjusted = d.covariance + 2 * d.second;
  const Vector z = whitened_rows(estimates.transpose()).transpose() / solution_.sigma;
  test.se = solution_.sigma * std::sqrt(adjusted(0, 0));
  std::tie(test.f, test.df_den) = kenward_roger(context_, z, slopes, whitened(adjusted), covariance_);
  return test;
}

std::pair<double, double> kenward_roger(const Context& context, const Vector& z, const Matrix& slopes,
                                        const Matrix& adjusted, const Matrix& covariance) {
  constexpr double kCertain = 1e-12, kOneVariance = 1e-7;
  const auto q = static_cast<double>(z.size());
  Vector solved = z, traces(slopes.cols());
  if (!dense::solve_positive(context, adjusted, solved)) return {kNaN, kNaN};
  const double f = z.dot(solved) / q;
  for (Index a = 0; a < slopes.cols(); ++a)
    traces[a] = ConstMatrixView(&slopes(0, a), z.size(), z.size()).trace();
  Matrix products(slopes.cols(), slopes.cols());
  dense::transpose_times(context, slopes, slopes, products.data());
  const double a1 = traces.dot(covariance * traces), a2 = covariance.cwiseProduct(products).sum();
  if (a2 < kCertain) return {f, kInfinity};
  // All contrasts share one variance estimate. The general formula is 0 / 0 here at 2 degrees of freedom.
  if (q * a2 - a1 < kOneVariance * a1) return {f, 2 * q / a2};
  const double b = (a1 + 6 * a2) / (2 * q), g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2);
  const double divisor = 3 * q + 2 * (1 - g);
  const double c1 = g / divisor, c2 = (q - g) / divisor, c3 = (q + 2 - g) / divisor;
  const double q_rho = std::pow((1 - a2 / q) / (1 - c2 * b), 2) * (1 + c1 * b) / (1 - c3 * b);
  const double degrees = 4 + (q + 2) / (q_rho - 1), scale = degrees * (1 - a2 / q) / (degrees - 2);
  if (degrees > 0 && scale > 0 && scale < kInfinity) return {scale * f, degrees};
  return {kNaN, kNaN};
}

}  // namespace lmmcore
