#include "engine/preparation.h"

#include <exception>

#include "engine/henderson_preparation.h"
#include "engine/iterative/preparation.h"
#include "engine/marginal_preparation.h"
#include "engine/residual/preparation.h"
#include "engine/sharded.h"
#include "engine/spectral/preparation.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

using Prepare = std::unique_ptr<Preparation> (*)(const Context&, const Design&, const Parameters&);

template <class Own>
std::unique_ptr<Preparation> prepare_as(const Context& context, const Design& design,
                                        const Parameters& parameters) {
  return std::make_unique<Own>(context, design, parameters);
}

std::unique_ptr<Preparation> prepare_henderson(const Context& context, const Design& design,
                                               const Parameters& parameters) {
  return (design.spec().is_plain() ? prepare_as<HendersonPreparation>
                                   : prepare_as<ResidualPreparation>)(context, design, parameters);
}

// An earlier one wins a tie.
constexpr std::pair<EngineKind, Prepare> kEngines[] = {
    {EngineKind::henderson, prepare_henderson},
    {EngineKind::marginal, prepare_as<MarginalPreparation>},
    {EngineKind::spectral, prepare_as<SpectralPreparation>},
    {EngineKind::sharded, prepare_as<ShardedPreparation>},
    {EngineKind::iterative, prepare_as<IterativePreparation>}};

constexpr double kUsualIterations = 8;

// A term that is not Henderson's leaf loses as many digits as a row outweighs the usual one.
bool has_huge_weights(const Design& design) {
  constexpr double kMostRatio = 1e8;
  if (!design.spec().weights) return false;
  const ConstVectorView weights(design.spec().weights, design.num_rows());
  return 2 * (kMostRatio * weights.array() < weights.maxCoeff()).count() >= weights.size();
}

// A fit and its tests take some iterations, and the exact information once. Henderson's engine is not exact
// at a singular R, in the information of the residuals' parameters, and where a term that is not its leaf
// leaves no residual. That is worth a little more work, and the digits that huge weights cost it are worth
// much more.
double work_of_fit(const Preparation& preparation, const Design& design, const Space& space) {
  constexpr double kWorthExactness = 3e7, kWorthDigits = 1e10;
  const Work work = preparation.work(space.num_parameters());
  const bool loses_digits = preparation.kind() == EngineKind::henderson && !design.spec().has_plain_terms() &&
                            has_huge_weights(design);
  const bool is_inexact =
      preparation.kind() == EngineKind::henderson &&
      (space.has_residual_parameters() || (space.is_saturated && !design.spec().has_plain_terms()));
  return preparation.setup_work() + kUsualIterations * work.iteration + work.products +
         (loses_digits ? kWorthDigits
          : is_inexact ? kWorthExactness
                       : 0);
}

bool applies(EngineKind kind, const Design& design) {
  const auto has_covariance = [](const Factor& f) {
    return !f.starts && (!f.known || f.known->covariance());
  };
  return design.spec().allows(kind) &&
         (kind != EngineKind::spectral || SpectralPreparation::applies_to(design)) &&
         (kind != EngineKind::marginal || std::ranges::all_of(design.factors(), has_covariance));
}

// Known before anything is prepared. The inverse of a covariance is taken to be dense on each set of
// relatives.
double least_work(EngineKind kind, const Design& design) {
  constexpr double kWorkPerNode = 2000;
  if (kind == EngineKind::marginal)
    return kUsualIterations * std::pow(design.linked_rows().largest_block(), 3);
  if (kind == EngineKind::spectral) return SpectralPreparation::setup_work_for(design);
  double work = 0;
  for (const Factor& factor : design.factors()) {
    if (!factor.known) continue;
    work += kUsualIterations * kWorkPerNode * factor.num_levels;
    if (factor.known->is_given_as_covariance())
      work += factor.known->cubed_sizes() * (1 + kUsualIterations * std::pow(factor.size(), 3)) / 2;
  }
  return work;
}

}  // namespace

std::unique_ptr<Preparation> cheapest_engine(const Context& context, const Design& design,
                                             const Parameters& parameters) {
  std::vector<std::pair<double, int>> candidates;  // the least work, and the place in kEngines
  for (int i = 0; i < std::ssize(kEngines); ++i) {
    if (applies(kEngines[i].first, design)) candidates.emplace_back(least_work(kEngines[i].first, design), i);
  }
  std::ranges::sort(candidates);
  std::unique_ptr<Preparation> best;
  double best_work = kInfinity;
  std::exception_ptr refusals[std::size(kEngines)];  // The first stands if no engine takes the model.
  for (const auto& [least, i] : candidates) {
    if (least > best_work) break;
    try {
      std::unique_ptr<Preparation> candidate = kEngines[i].second(context, design, parameters);
      const double work = candidates.size() > 1 ? work_of_fit(*candidate, design, parameters.space()) : 0;
      if (!best || work < best_work) std::tie(best, best_work) = std::pair(std::move(candidate), work);
    } catch (const Error&) {
      refusals[i] = std::current_exception();
    } catch (const NoRoom&) {
      refusals[i] = std::current_exception();
    }
  }
  if (best) return best;
  for (const std::exception_ptr& refusal : refusals) {
    if (refusal) std::rethrow_exception(refusal);
  }
  throw Error("None of the engines that were asked for takes this model.");
}

std::unique_ptr<Preparation> choose_engine(const Context& context, const Design& design,
                                           const Parameters& parameters) {
  std::unique_ptr<Preparation> best;
  // An exact answer is worth any work, so by default only a lack of memory leads to the iterative engine.
  const bool is_default = design.spec().engines.empty();
  try {
    if (!is_default || !IterativePreparation::is_surely_needed(design, parameters))
      best = cheapest_engine(context, design, parameters);
  } catch (const NoRoom&) {
    if (!is_default || !IterativePreparation::is_of_use(design, parameters)) throw;
  }
  if (!best) best = prepare_as<IterativePreparation>(context, design, parameters);
  best->fill(context);
  return best;
}

// A search holds copies of the directions and of the information.
void require_room_to_search(const Design& design, const Space& space, double numbers,
                            const std::string& where, const char* advice) {
  const double m = space.num_parameters();
  numbers += 16 * m * m;
  for (const Cone& cone : space.cones) {
    const double k = cone.factor < count_of(space.factor_sizes) ? space.factor_sizes[cone.factor] : 0;
    numbers += 3 * k * k * cone.num_parameters();
  }
  const auto describe = [&] {
    std::string text = "Estimating " + std::to_string(space.num_parameters()) +
                       (m == 1 ? " covariance parameter" : " covariance parameters");
    for (const Factor& factor : design.factors()) {
      if (factor.terms.empty()) continue;
      text += (&factor == &design.factors()[0] ? " for '" : ", '") + factor.name + "' (" +
              std::to_string(factor.size()) + " effects a level)";
    }
    return text + where;
  };
  require_memory(8 * numbers, describe, advice);
}

}  // namespace lmmcore
