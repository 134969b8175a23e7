#include "design/subset.h"

#include <functional>
#include <utility>

#include "linalg/lists.h"

namespace lmmcore {
namespace {

// Numbers the levels that occur, in their old order. Returns how many there are.
int drop_unused(std::vector<int32_t>& codes, int num_levels) {
  std::vector<int32_t> place(num_levels, 0);
  for (const int32_t code : codes) place[code] = 1;
  int count = 0;
  for (int32_t& each : place) count += std::exchange(each, count);
  for (int32_t& code : codes) code = place[code];
  return count;
}

int separate_copies(std::vector<int32_t>& codes, int num_levels, const std::vector<int32_t>& copy_of) {
  std::vector<int32_t> place(num_levels), seen_in(num_levels, -1);
  int count = 0;
  for (std::size_t i = 0; i < codes.size(); ++i) {
    if (std::exchange(seen_in[codes[i]], copy_of[i]) != copy_of[i]) place[codes[i]] = count++;
    codes[i] = place[codes[i]];
  }
  return count;
}

}  // namespace

Subset::Subset(const DesignSpec& whole, std::vector<int32_t> rows, const std::vector<int32_t>& copy_of,
               const std::vector<bool>& nested)
    : rows_(std::move(rows)), spec_(whole) {
  spec_.num_rows = count_of(rows_);
  spec_.weights = keep(spec_.weights);
  for (const double*& column : spec_.fixed.dense) column = keep(column);
  for (Indicators& part : spec_.fixed.sparse) {
    part.codes = codes_.emplace_back(take(part.codes)).data();
    part.values = keep(part.values);
  }
  ResidualSpec& residual = spec_.residual;
  if (residual.groups) {
    std::vector<int32_t>& groups = codes_.emplace_back(take(residual.groups));
    residual.num_groups = copy_of.empty() ? drop_unused(groups, residual.num_groups)
                                          : separate_copies(groups, residual.num_groups, copy_of);
    residual.groups = groups.data();
  }
  if (residual.num_visits > 0) {
    const std::vector<double> times = take(residual.times);
    std::vector<int32_t> visits(times.begin(), times.end());
    residual.num_visits = drop_unused(visits, residual.num_visits);
    residual.times = (numbers_[nullptr] = std::vector<double>(visits.begin(), visits.end())).data();
  } else {
    residual.times = keep(residual.times);
  }
  if (residual.strata) {
    std::vector<int32_t>& strata = codes_.emplace_back(take(residual.strata));
    residual.num_strata = drop_unused(strata, residual.num_strata);
    residual.strata = strata.data();
  }
  if (residual.arms) {
    std::vector<int32_t>& arms = codes_.emplace_back(take(residual.arms));
    residual.num_arms = drop_unused(arms, residual.num_arms);
    residual.arms = arms.data();
  }
  for (auto* columns : {&residual.covariates, &residual.coordinates}) {
    for (const double*& column : *columns) column = keep(column);
  }
  for (int t = 0; t < count_of(spec_.terms); ++t) {
    TermSpec& term = spec_.terms[t];
    if (!term.is_plain() && !copy_of.empty())
      throw Error("Clusters cannot be resampled in a model with known= or with several levels in a row.");
    if (term.starts) {
      take_entries(term);
      continue;
    }
    std::vector<int32_t>& codes = codes_.emplace_back(take(term.codes));
    if (!term.known) {
      term.num_levels = !copy_of.empty() && nested[t] ? separate_copies(codes, term.num_levels, copy_of)
                                                      : drop_unused(codes, term.num_levels);
    }
    term.codes = codes.data();
    for (const double*& column : term.columns) column = keep(column);
  }
}

// All levels stay.
void Subset::take_entries(TermSpec& term) {
  const auto taken = [&]<class T>(const T* by_entry) {
    std::vector<T> values;
    for (const int32_t row : rows_)
      values.insert(values.end(), by_entry + term.starts[row], by_entry + term.starts[row + 1]);
    return values;
  };
  term.codes = codes_.emplace_back(taken(term.codes)).data();
  for (const double*& column : term.columns) {
    if (column) column = entry_values_.emplace_back(taken(column)).data();
  }
  std::vector<int64_t>& starts = starts_.emplace_back(1, 0);
  for (const int32_t row : rows_) starts.push_back(starts.back() + term.starts[row + 1] - term.starts[row]);
  term.starts = starts.data();
}

bool Subset::determines_residuals() const {
  const ResidualSpec& residual = spec_.residual;
  const Index n = spec_.num_rows;
  for (const double* covariate : residual.covariates) {
    if (std::adjacent_find(covariate, covariate + n, std::not_equal_to()) == covariate + n) return false;
  }
  std::vector<Index> sizes(residual.num_strata);
  for (Index i = 0; i < n && residual.strata; ++i) ++sizes[residual.strata[i]];
  if (residual.strata && std::ranges::count(sizes, 1) > 0) return false;
  if (!residual.groups || residual.known) return true;

  // By arm, the visits that two rows of one group are at. Other structures count as one visit.
  const bool is_free = residual.structure == "us";
  const int num_visits = is_free ? residual.num_visits : 1;
  std::vector<Eigen::MatrixXi> met(residual.num_arms, Eigen::MatrixXi::Zero(num_visits, num_visits));
  const Lists groups = rows_by_code(n, residual.groups, residual.num_groups);
  for (int group = 0; group < groups.size(); ++group) {
    if (groups.length(group) < 2) continue;
    Eigen::MatrixXi& own = met[residual.arms ? residual.arms[groups.items[groups.start[group]]] : 0];
    if (!is_free) {
      own(0, 0) = 1;
      continue;
    }
    const auto visit = [&](int32_t row) { return static_cast<Index>(residual.times[row]); };
    groups.for_each(
        group, [&](int32_t a) { groups.for_each(group, [&](int32_t b) { own(visit(a), visit(b)) = 1; }); });
  }
  return std::ranges::all_of(met, [](const Eigen::MatrixXi& own) { return own.all(); });
}

const double* Subset::keep(const double* column) {
  if (!column) return nullptr;
  const auto [place, is_new] = numbers_.try_emplace(column);
  if (is_new) place->second = take(column);
  return place->second.data();
}

}  // namespace lmmcore
