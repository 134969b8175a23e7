// The core trusts its arrays, so they are checked here.
#include <cmath>

#include "interface/state.h"

namespace lmmcore {
namespace {

// Null for no values.
const double* checked_values(std::span<const double> values, std::size_t num_rows, const std::string& what) {
  if (values.empty()) return nullptr;
  if (values.size() != num_rows) {
    throw Error(what + " has " + std::to_string(values.size()) + " values, but the model has " +
                std::to_string(num_rows) + " rows.");
  }
  const auto odd =
      std::find_if(values.begin(), values.end(), [](double value) { return !std::isfinite(value); });
  if (odd != values.end())
    throw Error(what + " is not finite in row " + std::to_string(odd - values.begin()) +
                ", counting from 0.");
  return values.data();
}

TermSpec spec_of(const RandomTerm& term, std::size_t num_rows) {
  constexpr const char* kStructures[] = {"us", "diag", "cs", "ar1", "toep"};
  const Grouping& grouping = term.grouping;
  if (grouping.codes.size() != num_rows) {
    throw Error("The grouping '" + grouping.name + "' has " + std::to_string(grouping.codes.size()) +
                " codes, but the model has " + std::to_string(num_rows) + " rows.");
  }
  if (term.effects.empty()) throw Error("A term on '" + grouping.name + "' has no effects.");
  if (term.has_one_variance && term.correlation == Correlation::unstructured)
    throw Error("An unstructured term, as on '" + grouping.name + "', cannot have one variance.");
  std::vector<bool> has_rows(grouping.levels.size());
  for (const std::int32_t code : grouping.codes) {
    if (code < 0 || code >= count_of(has_rows))
      throw Error("The grouping '" + grouping.name + "' has the code " + std::to_string(code) +
                  ", which is no level's.");
    has_rows[code] = true;
  }
  if (const auto empty = std::find(has_rows.begin(), has_rows.end(), false); empty != has_rows.end())
    throw Error("The level '" + grouping.levels[empty - has_rows.begin()] + "' of '" + grouping.name +
                "' has no rows.");
  TermSpec spec{grouping.name,
                grouping.codes.data(),
                count_of(grouping.levels),
                {},
                kStructures[static_cast<int>(term.correlation)],
                term.has_one_variance};
  for (const NamedColumn& effect : term.effects)
    spec.columns.push_back(checked_values(effect.values, num_rows, "The column '" + effect.name + "'"));
  return spec;
}

DesignSpec spec_of(const ModelColumns& columns) {
  DesignSpec spec;
  spec.engines = {EngineKind::henderson};  // This interface has no place for Monte Carlo errors.
  spec.num_rows = static_cast<Index>(columns.num_rows);
  for (const NamedColumn& column : columns.fixed)
    spec.fixed.append(checked_values(column.values, columns.num_rows, "The column '" + column.name + "'"));
  for (const RandomTerm& term : columns.random) spec.terms.push_back(spec_of(term, columns.num_rows));
  spec.weights = checked_values(columns.weights, columns.num_rows, "The column of weights");
  if (std::any_of(columns.weights.begin(), columns.weights.end(), [](double weight) { return weight <= 0; }))
    throw Error("Weights must be positive. Drop the rows that should not count.");
  if (columns.sigma && !(*columns.sigma > 0 && std::isfinite(*columns.sigma)))
    throw Error("sigma must be a positive number.");
  spec.sigma = columns.sigma;
  return spec;
}

}  // namespace

Grouping Grouping::from_labels(std::string name, const std::vector<std::string>& labels) {
  Grouping grouping{std::move(name), {}, {}};
  std::unordered_map<std::string_view, std::int32_t> codes;
  grouping.codes.reserve(labels.size());
  for (const std::string& label : labels) {
    const auto [entry, is_new] = codes.try_emplace(label, count_of(codes));
    if (is_new) grouping.levels.push_back(label);
    grouping.codes.push_back(entry->second);
  }
  return grouping;
}

MixedModel::State::State(ModelColumns given, int threads) : columns(std::move(given)) {
  if (threads < 1) throw Error("threads must be at least 1.");
  context.threads = threads;
  for (const NamedColumn& column : columns.fixed) fixed.add(column.name);
  for (int t = 0; t < count_of(columns.random); ++t) {
    const Grouping& own = columns.random[t].grouping;
    const auto [entry, is_new] = groupings.try_emplace(
        own.name,
        GroupingNames{Names("levels of '" + own.name + "'"), Names("effects of '" + own.name + "'"), {}});
    GroupingNames& names = entry->second;
    if (is_new) {
      for (const std::string& level : own.levels) names.levels.add(level);
    } else if (!names.effects.empty()) {
      const Grouping& first = columns.random[names.effects[0].term].grouping;
      if (first.codes != own.codes || first.levels != own.levels)
        throw Error("Two groupings that differ have the name '" + own.name + "'.");
    }
    for (int column = 0; column < count_of(columns.random[t].effects); ++column) {
      names.effect_names.add(columns.random[t].effects[column].name);
      names.effects.push_back({t, column});
    }
  }
  model.emplace(context, spec_of(columns));
}

const MixedModel::State::GroupingNames& MixedModel::State::grouping(const std::string& name) const {
  const auto found = groupings.find(name);
  if (found == groupings.end()) throw Error("There is no '" + name + "' among the groupings.");
  return found->second;
}

MixedModel::State::Effect MixedModel::State::effect(const std::string& of, const std::string& name) const {
  const GroupingNames& names = grouping(of);
  return names.effects[names.effect_names.at(name)];
}

MixedModel::MixedModel(ModelColumns columns, int threads)
    : state_(std::make_shared<State>(std::move(columns), threads)) {}

Estimates MixedModel::fit(std::span<const double> y, const FitOptions& options) const {
  if (!checked_values(y, state_->columns.num_rows, "The response"))
    throw Error("The response has no values.");
  if (!(options.tolerance > 0) || options.max_iterations < 0)
    throw Error("The tolerance must be positive, and max_iterations at least 0.");
  const Request request{options.restricted ? Method::reml : Method::ml,
                        {options.tolerance, options.max_iterations, {}}};
  try {
    return Estimates(std::make_shared<Estimates::State>(
        Estimates::State{state_,
                         {y.begin(), y.end()},
                         request.method,
                         state_->model->fit(state_->context, y.data(), request)}));
  } catch (const ResponseError& error) {
    throw Error(std::string("The response ") + error.what());
  }
}

}  // namespace lmmcore
