#include "fit/sampled.h"

#include <cmath>

#include "engine/chart.h"
#include "engine/iterative/preparation.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

// In standard errors: what a fit promises, and what it aims at, as the error is itself an estimate.
constexpr double kMostError = 0.02, kAcceptedError = 0.01, kAimedError = 0.008;
constexpr int kMostProbes = 8192;

// The parameters are sigma^2 and the entries of the terms' covariances. In the coordinates of
// inference/variability.h, an error e of the traces moves the estimate by -H^-1 e, and its covariance is 2
// H^-1. The step that was too short to take counts as error too.
double error_of_estimate(const Model& model, Problem& problem, const Point& point) {
  constexpr double kNoInformation = 1e-9;
  const Space& space = model.parameters().space();
  const Chart chart(space, point);
  const Derivatives d = chart.differentiate(problem.engine(), Detail::rough);
  const Chart::Face face = chart.face(d.score());
  const Index m = d.trace.size();
  Matrix hessian(m + 1, m + 1), noise = Matrix::Zero(m + 1, m + 1);
  hessian << problem.criterion().degrees, d.quadratic.transpose(), d.quadratic,
      d.curved(d.moved + face.curvature);
  noise.bottomRightCorner(m, m) = d.trace_covariance + d.score().lazyProduct(d.score().transpose());

  std::vector<int> kept;
  if (!problem.criterion().sigma) kept.push_back(0);
  for (const int a : face.free) {
    if (hessian(a + 1, a + 1) > kNoInformation) kept.push_back(a + 1);
  }
  if (kept.empty()) return 0;
  const Vector scale = hessian.diagonal()(kept).array().rsqrt();
  const auto [values, vectors] =
      dense::spectrum(scale.asDiagonal() * hessian(kept, kept) * scale.asDiagonal());
  const Vector roots = (values.array() > kNoInformation).select(values.array().rsqrt(), 0);
  Matrix half = Matrix::Zero(m + 1, count_of(kept));  // of H^-1
  half(kept, Eigen::all) = scale.asDiagonal() * vectors * roots.asDiagonal();
  const Matrix moved = noise.lazyProduct(half), white_noise = half.transpose().lazyProduct(moved);

  const auto error_along = [&](const Vector& gradient) {
    const Vector white = half.transpose().lazyProduct(gradient.stableNormalized());
    const double variance = 2 * white.squaredNorm();
    return variance > 0 ? std::sqrt(std::max(white.dot(white_noise.lazyProduct(white)), 0.0) / variance) : 0;
  };
  double largest = error_along(Vector::Unit(m + 1, 0));
  const std::vector<Matrix> jacobians = chart.term_jacobians(model.design().spec().terms);
  const std::vector<TermRoot> term_roots = model.parameters().roots(point);
  for (int t = 0; t < count_of(term_roots); ++t) {
    const Matrix covariance = term_roots[t].given.lazyProduct(term_roots[t].given.transpose());
    for (Index entry = 0; entry < covariance.size(); ++entry) {
      Vector gradient(m + 1);
      gradient << covariance(entry), jacobians[t].row(entry).transpose();
      largest = std::max(largest, error_along(gradient));
    }
  }
  return largest;
}

}  // namespace

double add_probes(const Model& model, Problem& problem, Search& search,
                  const std::function<Search(const Point&)>& search_from_start) {
  if (!problem.engine().is_sampled() || search.best.value == kInfinity) return 0;
  for (;;) {
    const double error = error_of_estimate(model, problem, search.best.point);
    Sampling sampling = problem.sampling();
    // More probes do not shorten the step that a loose tolerance leaves, which is at most sqrt(gap).
    const double excess = error * error - search.best.gap;
    if (!search.best.converged() || excess <= kAcceptedError * kAcceptedError ||
        sampling.num_probes >= kMostProbes)
      return error;
    const double wanted = sampling.num_probes * excess / (kAimedError * kAimedError);
    sampling.num_probes = static_cast<int>(
        round_up(static_cast<Index>(std::min<double>(wanted, kMostProbes)), iterative::kProbesAtOnce));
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
  const bool is_imprecise = fit.converged && fit.num_probes >= kMostProbes && estimate_error > kMostError;
  if (!is_imprecise && problem.engine().is_solved()) return;
  fit.stop = problem.engine().is_solved() ? Stop::too_few_probes : Stop::not_solved;
  fit.converged = false;
}

std::optional<Point> sampled_start(const Context& context, const Model& model, const Problem& problem,
                                   const Settings& settings) {
  // An iterative fit takes about six of its own iterations and a set-up, and saves two or three direct ones.
  constexpr double kLeastWork = 3e8, kLeastRatio = 3, kLeastGain = 1e-7;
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
