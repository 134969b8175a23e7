#include "fit/unidentified.h"

#include "fit/problem.h"
#include "optimize/identification.h"

namespace lmmcore {
namespace {

std::string refusal_of(const TermSpec& term, Index num_rows) {
  const int k = count_of(term.columns);
  const std::string advice = k > 1 ? "If these are visits with one row each, as in mmrm's + us(visit | id), "
                                     "take the term out and give "
                                     "residual='us(visit | " +
                                         term.name +
                                         ")', or 'us(visit | id, by=arm)' for mmrm's arm / id. Otherwise use"
                                   : "Use";
  return "A term on '" + term.name + "' has " + std::to_string(Index{term.num_levels} * k) +
         " random effects (" + std::to_string(k) + " for each of " + std::to_string(term.num_levels) +
         " levels) for " + std::to_string(num_rows) + " rows, so they cannot be told from the residual. " +
         advice + " fewer effects or coarser groups, or give sigma= if the residual's size is known.";
}

}  // namespace

std::vector<int> unidentified_terms(const Parameters& parameters, int num_terms,
                                    const std::vector<bool>& is_confounded) {
  std::vector<int> terms;
  for (int t = 0; t <= num_terms; ++t) {
    bool is_unidentified = parameters.is_redundant(t);
    for (int c = 0; c < count_of(is_confounded); ++c)
      is_unidentified |= parameters.space().cones[c].term == t && is_confounded[c];
    if (is_unidentified) terms.push_back(t);
  }
  return terms;
}

void require_room_for_residual(const Context& context, const Model& model) {
  const Space& space = model.parameters().space();
  if (!space.is_saturated) return;
  const std::vector<TermSpec>& terms = model.design().spec().terms;
  const Index num_rows = model.design().num_observations();
  std::optional<std::vector<int>> unidentified;
  for (int t = 0; t < count_of(terms); ++t) {
    const TermSpec& term = terms[t];
    // These differ from the residual by their own correlations. What else confounds them draws a warning.
    const bool is_correlated = !term.is_plain() || (term.structure == "ar1" && term.columns.size() > 2);
    if (is_correlated || Index{term.num_levels} * count_of(term.columns) < num_rows) continue;
    if (!unidentified) {
      const Criterion criterion = model.criterion(Method::reml);
      Problem problem(context, model, nullptr, criterion);
      unidentified =
          unidentified_terms(model.parameters(), count_of(terms),
                             identify(context, problem.engine(), space, criterion.degrees).is_confounded);
    }
    if (std::find(unidentified->begin(), unidentified->end(), t) != unidentified->end())
      throw Error(refusal_of(term, num_rows));
  }
}

}  // namespace lmmcore
