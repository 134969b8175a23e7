#include "pedigree/inbreeding.h"

#include <array>
#include <cmath>
#include <vector>

#include "linalg/lists.h"

namespace lmmcore {
namespace {

// All individuals, each after its parents.
std::vector<int32_t> parents_first(int32_t size, const int32_t* mothers, const int32_t* fathers) {
  const Lists offspring = sort_into_lists(size, [&](auto put) {
    for (int32_t i = 0; i < size; ++i) {
      if (mothers[i] >= 0) put(mothers[i], i);
      if (fathers[i] >= 0) put(fathers[i], i);
    }
  });
  std::vector<int32_t> order;
  std::vector<int8_t> awaited(size);
  order.reserve(size);
  for (int32_t i = 0; i < size; ++i) {
    awaited[i] = (mothers[i] >= 0) + (fathers[i] >= 0);
    if (awaited[i] == 0) order.push_back(i);
  }
  for (size_t next = 0; next < order.size(); ++next) {
    offspring.for_each(order[next], [&](int32_t child) {
      if (--awaited[child] == 0) order.push_back(child);
    });
  }
  if (count_of(order) < size) throw Error("An individual of the pedigree is its own ancestor.");
  return order;
}

// The relationships of a few individuals, the subjects, to any others. Only parents need be members.
// Subjects of one generation share most of the ancestors that they visit, so they are taken together.
class RelationshipColumns {
 public:
  static constexpr int kMostSubjects = 8;
  // The unknown parent, who is related to nobody.
  static constexpr int32_t kUnknown = 0;

  explicit RelationshipColumns(int32_t num_members) : values_(num_members + 1, Values::Zero()) {}

  // Returns the new member's number. Its parents are members already.
  int32_t add(int32_t mother, int32_t father) {
    members_.push_back({{mother, father}});
    return count_of(members_) - 1;
  }
  void set_variance(int32_t member, double variance) { members_[member].variance = variance; }

  // The variances of the subjects and their ancestors must be set.
  void set_subjects(const std::vector<int32_t>& subjects) {
    members_[kUnknown].round = ++round_;
    // The subjects' ancestors, each after its parents.
    ancestors_.clear();
    for (int column = 0; column < count_of(subjects); ++column) {
      visit_ancestors(subjects[column], [&](int32_t ancestor) {
        values_[ancestor].setZero();
        ancestors_.push_back(ancestor);
      });
      values_[subjects[column]][column] = 1;
    }
    // L' E: the share of each ancestor's own variation that each subject has.
    for (auto ancestor = ancestors_.rbegin(); ancestor != ancestors_.rend(); ++ancestor) {
      for (const int32_t parent : members_[*ancestor].parents) values_[parent] += values_[*ancestor] / 2;
    }
    values_[kUnknown].setZero();
    // L D L' E.
    for (const int32_t ancestor : ancestors_) {
      values_[ancestor] *= members_[ancestor].variance;
      values_[ancestor] += inherited(ancestor);
    }
  }

  // Whoever is no ancestor of a subject is related to it through their parents alone.
  double relationship(int column, int32_t other) {
    visit_ancestors(other, [&](int32_t each) { values_[each] = inherited(each); });
    return values_[other][column];
  }

 private:
  using Values = Eigen::Array<double, kMostSubjects, 1>;
  struct Member {
    std::array<int32_t, 2> parents{kUnknown, kUnknown};
    double variance = 0;
    int32_t round = 0;  // in which its values were last computed
  };

  Values inherited(int32_t member) const {
    const auto [mother, father] = members_[member].parents;
    return (values_[mother] + values_[father]) / 2;
  }
  bool is_visited(int32_t member) const { return members_[member].round == round_; }

  // Visits `start` and its ancestors, parents first, but for those already visited in this round.
  template <class Visit>
  void visit_ancestors(int32_t start, Visit visit) {
    if (!is_visited(start)) path_.push_back(start);
    while (!path_.empty()) {
      const int32_t last = path_.back();
      const auto [mother, father] = members_[last].parents;
      if (!is_visited(mother)) {
        path_.push_back(mother);
      } else if (!is_visited(father)) {
        path_.push_back(father);
      } else {
        members_[last].round = round_;
        visit(last);
        path_.pop_back();
      }
    }
  }

  std::vector<Member> members_{Member{}};
  std::vector<Values> values_;
  std::vector<int32_t> ancestors_, path_;
  int32_t round_ = 0;
};

}  // namespace

void inbreeding(const Context& context, int32_t size, const int32_t* mothers, const int32_t* fathers,
                double* coefficients, double* variances) {
  const std::vector<int32_t> order = parents_first(size, mothers, fathers);
  std::vector<int32_t> num_offspring(size);
  for (int32_t i = 0; i < size; ++i) {
    if (mothers[i] >= 0) ++num_offspring[mothers[i]];
    if (fathers[i] >= 0) ++num_offspring[fathers[i]];
  }

  // Each individual with two parents goes to the column of the one with more offspring, so that the columns
  // are few.
  const auto busier_parent = [&](int32_t i) {
    return num_offspring[mothers[i]] > num_offspring[fathers[i]] ? mothers[i] : fathers[i];
  };
  const Lists broods = sort_into_lists(size, [&](auto put) {
    for (const int32_t i : order) {
      if (mothers[i] >= 0 && fathers[i] >= 0) put(busier_parent(i), i);
    }
  });

  const auto is_parent = [](int32_t count) { return count > 0; };
  RelationshipColumns columns(
      static_cast<int32_t>(std::count_if(num_offspring.begin(), num_offspring.end(), is_parent)));
  std::vector<int32_t> members(size);
  const auto member_of = [&](int32_t i) { return i < 0 ? RelationshipColumns::kUnknown : members[i]; };
  for (const int32_t i : order) {
    if (num_offspring[i] > 0) members[i] = columns.add(member_of(mothers[i]), member_of(fathers[i]));
    // NaN until the column of a parent is computed.
    coefficients[i] = mothers[i] >= 0 && fathers[i] >= 0 ? kNaN : 0;
  }

  std::vector<int32_t> waiting, subjects;
  const auto settle_waiting_broods = [&] {
    context.poll();
    subjects.clear();
    for (const int32_t parent : waiting) subjects.push_back(members[parent]);
    columns.set_subjects(subjects);
    for (int column = 0; column < count_of(waiting); ++column) {
      broods.for_each(waiting[column], [&](int32_t child) {
        const int32_t mate = mothers[child] == waiting[column] ? fathers[child] : mothers[child];
        coefficients[child] = columns.relationship(column, members[mate]) / 2;
      });
    }
    waiting.clear();
  };
  for (const int32_t i : order) {
    variances[i] = 1;
    for (const int32_t parent : {mothers[i], fathers[i]}) {
      if (parent < 0) continue;
      if (std::isnan(coefficients[parent])) settle_waiting_broods();
      variances[i] -= (1 + coefficients[parent]) / 4;
    }
    if (num_offspring[i] > 0) columns.set_variance(members[i], variances[i]);
    if (broods.length(i) > 0) waiting.push_back(i);
    if (count_of(waiting) == RelationshipColumns::kMostSubjects) settle_waiting_broods();
  }
  settle_waiting_broods();
}

}  // namespace lmmcore
