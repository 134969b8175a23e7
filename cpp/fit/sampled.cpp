#include "fit/sampled.h"

#include <cmath>

#include "engine/chart.h"
#include "engine/iterative/preparation.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

// In standard errors: what a fit promises, and what it aims at, as the error is itself an estimate.
constexpr double kMostError = 0.02, kAcceptedError = 0.01, kAimedError = 0.008;
constexpr int kMostProbes = 8192, kMostGrowth = 32;
// The spread of fewer probes can be a third of the true one, where one eigenvalue makes most of it.
constexpr int kTrustedProbes = 64;
constexpr double kNoInformation = 1e-9;

// The largest of the parameters' errors, in standard errors.
struct EstimateError {
  double sampled = 0;
  double total = 0;  // with the step that was too short to take
};

// The directions that leave the point's face: a curve's parameters at their bounds, and u u' for each
// eigenvector u of the slope on a covariance's null space.
std::vector<Vector> ways_off_face(const Chart& chart, const Vector& score) {
  std::vector<Vector> ways;
  for (int c = 0; c < count_of(chart.sizes); ++c) {
    const int size = chart.sizes[c], first = chart.first[c];
    for (int a = first; size < 0 && a < chart.first[c + 1]; ++a) {
      if ((chart.origin[a] <= chart.lower[a]) != (chart.origin[a] >= chart.upper[a]))
        ways.push_back(Vector::Unit(score.size(), a));
    }
    const Index nullity = size > 0 ? (unpack(&chart.origin[first], size).diagonal().array() <= 0).count() : 0;
    if (nullity == 0) continue;
    const Matrix axes =
        dense::spectrum(unpack(&score[first], size).bottomRightCorner(nullity, nullity)).vectors;
    for (Index j = 0; j < nullity; ++j) {
      Matrix square = Matrix::Zero(size, size);
      square.bottomRightCorner(nullity, nullity) = axes.col(j).lazyProduct(axes.col(j).transpose());
      pack(square, &ways.emplace_back(Vector::Zero(score.size()))[first]);
    }
  }
  return ways;
}

// A factor of the pseudo-inverse of the Hessian on some coordinates.
Matrix half_of_inverse(const Matrix& hessian, const std::vector<int>& kept) {
  Matrix half = Matrix::Zero(hessian.rows(), count_of(kept));
  if (kept.empty()) return half;
  const Vector scale = hessian.diagonal()(kept).array().rsqrt();
  const auto [values, vectors] =
      dense::spectrum(scale.asDiagonal() * hessian(kept, kept) * scale.asDiagonal());
  const Vector roots = (values.array() > kNoInformation).select(values.array().rsqrt(), 0);
  half(kept, Eigen::all) = scale.asDiagonal() * vectors * roots.asDiagonal();
  return half;
}

// The probes alone may be what holds a parameter at its bound. So unless its slope is clear of the error that
// it has once the free ones have followed, it counts as free, and gets a column of `half`.
void free_if_in_doubt(const Vector& way, double slope, const Matrix& hessian, const Matrix& noise,
                      Matrix& half) {
  constexpr double kClearErrors = 5, kConfounded = 1e-6;
  const Vector curved = hessian.lazyProduct(way), white = half.transpose().lazyProduct(curved);
  const Vector own = way - half.lazyProduct(white);
  const double information = own.dot(hessian.lazyProduct(own));
  if (information <= kConfounded * std::max(way.dot(curved), 1.0) ||
      slope * slope >= kClearErrors * kClearErrors * own.dot(noise.lazyProduct(own)))
    return;
  half.conservativeResize(Eigen::NoChange, half.cols() + 1);
  half.rightCols(1) = own / std::sqrt(information);
}

// The parameters are sigma^2 and the entries of the terms' covariances. In the coordinates of
// inference/variability.h, an error e of the traces moves the estimate by -H^-1 e, and its covariance is 2
// H^-1.
EstimateError error_of_estimate(const Model& model, Problem& problem, const Point& point) {
  const Space& space = model.parameters().space();
  const Chart chart(space, point);
  const Derivatives d = chart.differentiate(problem.engine(), Detail::rough);
  const Vector score = d.score();
  const Chart::Face face = chart.face(score);
  const Index m = score.size();
  Matrix hessian(m + 1, m + 1), noise = Matrix::Zero(m + 1, m + 1);
  hessian << problem.criterion().degrees, d.quadratic.transpose(), d.quadratic,
      d.curved(d.moved + face.curvature);
  noise.bottomRightCorner(m, m) = d.trace_covariance;

  std::vector<int> kept;
  if (!problem.criterion().sigma) kept.push_back(0);
  for (const int a : face.free) {
    if (hessian(a + 1, a + 1) > kNoInformation) kept.push_back(a + 1);
  }
  Matrix half = half_of_inverse(hessian, kept);
  const Vector step = half.bottomRows(m).transpose().lazyProduct(score);
  for (const Vector& way : ways_off_face(chart, score))
    free_if_in_doubt((Vector(m + 1) << 0, way).finished(), way.dot(score), hessian, noise, half);
  const Matrix moved = noise.lazyProduct(half), white_noise = half.transpose().lazyProduct(moved);

  EstimateError largest;
  const auto look_along = [&](const Vector& gradient) {
    const Vector white = half.transpose().lazyProduct(gradient.stableNormalized());
    const double se = std::sqrt(2 * white.squaredNorm());
    if (!(se > 0)) return;
    const double sampled = std::sqrt(std::max(white.dot(white_noise.lazyProduct(white)), 0.0)) / se;
    largest.sampled = std::max(largest.sampled, sampled);
    largest.total = std::max(largest.total, std::hypot(sampled, white.head(step.size()).dot(step) / se));
  };
  look_along(Vector::Unit(m + 1, 0));
  const std::vector<Matrix> jacobians = chart.term_jacobians(model.design().spec().terms);
  const std::vector<TermRoot> term_roots = model.parameters().roots(point);
  for (int t = 0; t < count_of(term_roots); ++t) {
    const Matrix covariance = term_roots[t].given.lazyProduct(term_roots[t].given.transpose());
    for (Index entry = 0; entry < covariance.size(); ++entry)
      look_along((Vector(m + 1) << covariance(entry), jacobians[t].row(entry).transpose()).finished());
  }
  return largest;
}

// A search also stalls on a score with a large error.
bool may_gain_from_probes(const Optimum& optimum) {
  constexpr double kMostNoise = 1e-3;  // More of it is rounding error.
  return optimum.converged() || (optimum.stop == Stop::no_descent && optimum.noise <= kMostNoise);
}

// The number of probes that the error calls for.
double wanted_probes(Problem& problem, double error) {
  const double count = problem.sampling().num_probes;
  if (error > kAcceptedError) return count * std::min<double>(std::pow(error / kAimedError, 2), kMostGrowth);
  // Quadrature shows by how much these probes happen to agree better than others would.
  const auto& engine = dynamic_cast<const iterative::IterativeSolver&>(problem.engine());
  return error * engine.criterion_error() > kMostError * engine.criterion_spread() ? kTrustedProbes : count;
}

}  // namespace

double add_probes(const Model& model, Problem& problem, Search& search,
                  const std::function<Search(const Point&)>& search_from_start) {
  if (!problem.engine().is_sampled() || search.best.value == kInfinity) return 0;
  for (;;) {
    const EstimateError error = error_of_estimate(model, problem, search.best.point);
    Sampling sampling = problem.sampling();
    const auto wanted =
        static_cast<Index>(std::min<double>(wanted_probes(problem, error.sampled), kMostProbes));
    if (wanted <= sampling.num_probes || !may_gain_from_probes(search.best)) return error.total;
    sampling.num_probes = static_cast<int>(round_up(wanted, iterative::kProbesAtOnce));
    problem.set_sampling(sampling);
    Search again = search_from_start(search.best.point);
    for (const double other : search.others)
      again.others.push_back(other + again.best.value - search.best.value);
    again.best.iterations += search.best.iterations;
    again.evaluations += search.evaluations;
    search = std::move(again);
    problem.check(search.best.value);
  }
}

void describe_sampling(Problem& problem, double estimate_error, Fit& fit) {
  fit.estimate_error = estimate_error;
  fit.num_probes = problem.sampling().num_probes;
  if (fit.stop == Stop::rounding_floor && fit.gap <= problem.sampling().least_gain)
    fit.stop = Stop::sampling_floor;
  const bool is_imprecise = fit.num_probes >= kMostProbes && estimate_error > kMostError;
  if (!is_imprecise && problem.engine().is_solved()) return;
  fit.stop = problem.engine().is_solved() ? Stop::too_few_probes : Stop::not_solved;
  fit.converged = false;
}

std::optional<Point> sampled_start(const Context& context, const Model& model, const Problem& problem,
                                   const Settings& settings) {
  // An iterative fit takes about six of its own iterations and a set-up, and saves two or three direct ones.
  constexpr double kLeastWork = 3e8, kLeastRatio = 3, kLeastGain = 1e-4;
  constexpr int kMostIterations = 12;
  const Design& design = model.design();
  const Space& space = model.parameters().space();
  if (design.factors().size() < 2 || model.preparation().kind() != EngineKind::henderson || !problem.y() ||
      settings.max_iterations == 0)
    return std::nullopt;
  const double work = model.preparation().work(space.num_parameters()).iteration;
  if (work < kLeastWork || !IterativePreparation::is_of_use(design, model.parameters())) return std::nullopt;
  try {
    IterativePreparation preparation(context, design, model.parameters());
    if (work < kLeastRatio * preparation.work(space.num_parameters()).iteration) return std::nullopt;
    preparation.fill(context);
    const std::unique_ptr<ReducedResponse> response =
        preparation.reduce(context, problem.y(), problem.pilot());
    const std::unique_ptr<Solver> engine = response->solver(context, problem.criterion());
    engine->set_sampling({.least_gain = kLeastGain});
    const Settings quiet{settings.tolerance, std::min(settings.max_iterations, kMostIterations), {}};
    Optimum found = Newton(context, *engine, space, quiet).minimise(space.multiple_of_identity(1));
    if (found.value < kInfinity && engine->is_solved()) return std::move(found.point);
  } catch (const NoRoom&) {
  } catch (const OverflowError&) {
  }
  return std::nullopt;  // The direct engine can do without.
}

}  // namespace lmmcore
