// What the installed interface hides.
#pragma once

#include <unordered_map>

#include "fit/model.h"
#include "lmmcore/lmmcore.h"

namespace lmmcore {

// Positions by name. `what` says what the names are of, in refusals.
class Names {
 public:
  explicit Names(std::string what) : what_(std::move(what)) {}

  void add(const std::string& name) {
    if (!positions_.emplace(name, count_of(positions_)).second)
      throw Error("The name '" + name + "' is given twice among the " + what_ + ".");
  }
  int at(const std::string& name) const {
    const auto found = positions_.find(name);
    if (found == positions_.end()) throw Error("There is no '" + name + "' among the " + what_ + ".");
    return found->second;
  }

 private:
  std::string what_;
  std::unordered_map<std::string, int> positions_;
};

struct MixedModel::State {
  State(ModelColumns given, int threads);

  struct Effect {
    int term, column;
  };
  struct GroupingNames {
    Names levels, effect_names;
    std::vector<Effect> effects;
  };
  const GroupingNames& grouping(const std::string& name) const;
  Effect effect(const std::string& grouping, const std::string& name) const;

  ModelColumns columns;  // `model` reads them in place
  Context context;
  Names fixed{"fixed effects"};
  std::map<std::string, GroupingNames> groupings;
  std::optional<Model> model;
};

struct Estimates::State {
  std::shared_ptr<const MixedModel::State> owner;
  std::vector<double> y;
  Method method;
  Fit fit;
};

}  // namespace lmmcore
