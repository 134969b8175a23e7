#include "fit/algorithms.h"

#include <cmath>

#include "fit/findings.h"
#include "fit/sampled.h"
#include "optimize/scoring.h"
#include "optimize/simplex.h"
#include "optimize/three_step.h"

namespace lmmcore {
namespace {

std::optional<ScoringVariant> scoring_variant(Algorithm algorithm) {
  constexpr std::pair<Algorithm, ScoringVariant> kVariants[] = {
      {Algorithm::fs, {Coordinates::half, true}},
      {Algorithm::ffs, {Coordinates::full, true}},
      {Algorithm::sfs, {Coordinates::half, false}},
      {Algorithm::fsfs, {Coordinates::full, false}},
      {Algorithm::csfs, {Coordinates::cholesky, false}}};
  for (const auto& [listed, variant] : kVariants) {
    if (algorithm == listed) return variant;
  }
  return std::nullopt;
}

bool is_three_step(Algorithm algorithm) {
  return algorithm == Algorithm::three_s_v1 || algorithm == Algorithm::three_s_v2;
}

}  // namespace

const char* name_of(Algorithm algorithm) {
  constexpr const char* kNames[] = {"auto", "fs", "ffs", "sfs", "fsfs", "csfs", "3s-v1", "3s-v2", "tsm"};
  return kNames[static_cast<int>(algorithm)];
}

void AlgorithmRun::check(const Model& model, const Request& request) {
  const Algorithm algorithm = request.algorithm;
  const Method method = request.method;
  if (algorithm == Algorithm::automatic && (method == Method::reml || method == Method::ml)) return;
  const std::string given = std::string("algorithm='") + name_of(algorithm) + "'";
  if (model.preparation().kind() == EngineKind::iterative) {
    throw Error((algorithm != Algorithm::automatic ? given
                 : method == Method::three_s       ? "method='3s'"
                                                   : "method='henderson3'") +
                " needs exact traces, and the iterative solver samples them. Use REML or ML with the default "
                "algorithm, or solver='direct'.");
  }
  if (method == Method::henderson3 && algorithm != Algorithm::automatic)
    throw Error("Henderson's method III has a closed form, so " + given + " does not apply. Leave it out.");
  if (method == Method::reml && is_three_step(algorithm)) {
    throw Error(given +
                " does not maximise the restricted likelihood: its steps treat the fixed effects as known. "
                "Use it with method='3s' or method='ml'.");
  }
  if (method == Method::three_s && algorithm != Algorithm::automatic && !is_three_step(algorithm)) {
    throw Error(given +
                " maximises a likelihood, and 3S has none. Use 'auto', '3s-v1' or '3s-v2', or method='ml' or "
                "'reml'.");
  }
  if (method == Method::three_s && model.design().spec().sigma) {
    throw Error(
        "3S differs from ML only in how it estimates sigma, and here sigma is known. Use method='ml'.");
  }
  const DesignSpec& spec = model.design().spec();
  const std::string used = algorithm != Algorithm::automatic ? given
                           : method == Method::three_s       ? "method='3s'"
                                                             : "method='henderson3'";
  const bool is_general = scoring_variant(algorithm) && algorithm != Algorithm::csfs;
  if (!is_general && !spec.is_plain() &&
      !(spec.residual.is_plain() && (algorithm == Algorithm::tsm || algorithm == Algorithm::csfs))) {
    throw Error(used + " is not defined for a model with " +
                (spec.residual.is_plain() ? "known= or several levels in a row" : "residual=") +
                ". Use REML or ML, with the default algorithm or 'fs'.");
  }
  for (const TermSpec& term : spec.terms) {
    if (is_general || term.structure == "us" || term.structure == "diag") continue;
    throw Error(used + " is not defined for the structure '" + term.structure + "' of '" + term.name +
                "'. Use REML or ML, with the default algorithm or 'fs'.");
  }
  if (method != Method::henderson3 && algorithm != Algorithm::tsm) return;

  const std::string who = algorithm == Algorithm::tsm ? given : "Henderson's method III";
  if (!request.start.empty()) throw Error(who + " takes no start. Leave Control(start=) out.");
  for (const Cone& cone : model.parameters().given_space().cones) {
    if (cone.size() == 1) continue;
    throw Error(who + " estimates variances only, but a term on '" +
                model.design().spec().terms[cone.term].name + "' has " + std::to_string(cone.size()) +
                " correlated effects. Make them independent, with || " +
                "or diag(), or use the default method and algorithm.");
  }
}

AlgorithmRun::AlgorithmRun(const Context& context, const Model& model, Problem& problem,
                           const Request& request)
    : context_(context), model_(model), problem_(problem), request_(request), settings_(request.settings) {
  if (request.algorithm != Algorithm::automatic) {
    for (const TermSpec& term : model.design().spec().terms)
      num_entries_ += count_of(term.columns) * count_of(term.columns);
  }
  if (request.with_modes) {
    settings_.report = [this](int iteration, double value, double gain) {
      record({iteration, value, nullptr, gain});
    };
  }
}

void AlgorithmRun::record(const Step& step) {
  if (request_.settings.report) request_.settings.report(step.iteration, step.value, step.gain);
  if (!request_.with_modes) return;
  run_ += step.iteration == 0;
  ++num_rows_;
  const double variance = std::isnan(step.variance) ? problem_.engine().residual_variance() : step.variance;
  history_.insert(history_.end(), {static_cast<double>(run_), static_cast<double>(step.iteration), step.value,
                                   step.gain, step.length, step.change, std::sqrt(variance)});
  history_.resize(history_.size() + num_entries_, kNotGiven);
  if (step.point) {
    VectorView(history_.data() + history_.size() - num_entries_, num_entries_) =
        variance * covariance_entries(model_, *step.point);
  }
}

Search AlgorithmRun::run(const std::optional<Point>& start) {
  const Space& space = model_.parameters().space();
  const Algorithm algorithm = request_.algorithm;
  if (algorithm != Algorithm::automatic && !space.cones.empty() && !(algorithm == Algorithm::tsm && start))
    return run_named(start);
  return start ? search_from(context_, problem_.engine(), space, settings_, *start)
               : search_from_all_starts(context_, problem_.engine(), problem_.criterion(), space, settings_,
                                        sampled_start(context_, model_, problem_, settings_));
}

Search AlgorithmRun::run_named(const std::optional<Point>& start) {
  const Space& space = model_.parameters().space();
  // This refuses a response without variation, and may replace the engine.
  problem_.evaluate(space.covariances(start ? *start : space.multiple_of_identity(0)));
  Solver& engine = problem_.engine();
  const Observer observe = [this](const Step& step) { record(step); };
  int evaluations = 1;
  if (request_.algorithm == Algorithm::tsm) {
    Search search =
        search_from(context_, engine, space, settings_, search_simplex(engine, space, observe, evaluations));
    search.evaluations += evaluations;
    return search;
  }

  Judge judge(context_, engine, space, settings_.tolerance);
  Optimum best;
  if (const std::optional<ScoringVariant> variant = scoring_variant(request_.algorithm)) {
    const auto paper_start = [&] {
      if (space.has_curves() || !model_.design().spec().is_plain()) return space.multiple_of_identity(1);
      return scoring_start(context_, *problem_.new_engine(model_.criterion(Method::ml)), space);
    };
    best = fisher_scoring(context_, engine, space, settings_, *variant, start ? *start : paper_start(), judge,
                          observe, evaluations);
  } else {
    const ThreeStepModel model{
        engine,
        space,
        problem_.criterion(),
        problem_.pilot(),
        model_.design().fixed().map,
        [&](const Criterion& criterion) { return problem_.new_engine(criterion); },
        [&](const Point& point) { return covariance_entries(model_, point); },
        [&](const Point& point) { return effects_seem_absent(context_, model_, point); },
        [&] { problem_.check(kInfinity); }};
    ThreeStepResult result =
        three_step(context_, model, settings_, request_.algorithm == Algorithm::three_s_v2, start, judge,
                   observe, evaluations);
    best = std::move(result.optimum);
    stop_ = result.stop;
    limit_ = std::move(result.limit);
    coef_at_ols_ &= result.coef_at_ols;
  }
  return {std::move(best), {}, judge.is_confounded(), evaluations + judge.evaluations()};
}

void AlgorithmRun::describe(Fit& fit) {
  fit.stop = stop_.value_or(fit.stop);
  if (!request_.with_modes) return;
  if (num_rows_ > 0)
    fit.findings.history =
        ConstMatrixView(history_.data(), count_of(history_) / num_rows_, num_rows_).transpose();
  const Space& space = model_.parameters().space();
  if (space.cones.empty() || (request_.method != Method::three_s && !is_three_step(request_.algorithm)))
    return;

  const Point& point = fit.solution.point;
  const Matrix keep = effects_to_keep(model_, limit_.empty() ? point : limit_);
  if (keep.minCoeff() == 0) fit.findings.keep = keep;
  fit.findings.effects_absent = effects_seem_absent(context_, model_, point);
  if (request_.algorithm == Algorithm::automatic) {
    problem_.engine().evaluate(space.covariances(space.multiple_of_identity(0)));
    coef_at_ols_ = is_near_ols(fit.solution.coef, problem_.coef(), settings_.tolerance);
    problem_.engine().evaluate(space.covariances(point));
  }
  fit.findings.coef_at_ols = coef_at_ols_;
}

}  // namespace lmmcore
