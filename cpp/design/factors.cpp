#include "design/factors.h"

#include <cmath>

#include "linalg/dense.h"

namespace lmmcore {
namespace {

// Conditioned columns have mean products I. Under other weights they serve while the eigenvalues of those
// products are within this factor of 1, so that the search still starts at a sensible scale.
constexpr double kMostScaleDrift = 30;

// The weights of a factor's entries, which are those of their rows.
class EntryWeights {
 public:
  EntryWeights(const Context& context, const DesignSpec& spec, const RootWeights& of_rows,
               const Factor& factor)
      : count(factor.starts ? factor.starts[spec.num_rows] : spec.num_rows), of_rows_(of_rows) {
    if (!factor.starts || !spec.weights) return;
    std::vector<double> weights(count);
    for (Index row = 0; row < spec.num_rows; ++row) {
      for (const Index entry : entries_of(factor.starts, row)) weights[entry] = spec.weights[row];
    }
    own_.emplace(context, count, weights.data());
  }
  const RootWeights& roots() const { return own_ ? *own_ : of_rows_; }

  const Index count;

 private:
  const RootWeights& of_rows_;
  std::optional<RootWeights> own_;
};

double mean_known_variance(const DesignSpec& spec, const Factor& factor) {
  const std::vector<bool> is_seen = seen_levels(spec, factor);
  double sum = 0;
  for (int level = 0; level < factor.num_levels; ++level)
    sum += is_seen[level] * factor.known->variances()[level];
  if (!(sum > 0))
    throw Error("The known covariance of '" + factor.name + "' is zero for all levels of the data.");
  return sum / factor.num_seen;
}

FactorConditioning condition(const Context& context, const DesignSpec& spec, const RootWeights& weights,
                             const Factor& factor) {
  const Columns& columns = *factor.columns;
  if (columns.num_columns == 1 && !columns.dense[0] && weights.empty() && factor.is_plain())
    return {factor.terms, Matrix::Ones(1, 1), Matrix::Ones(1, 1), {false}};
  const EntryWeights entries(context, spec, weights, factor);
  Whitening whitening = whiten(context, columns, entries.count, entries.roots(), false);
  if (factor.starts) whitening.map *= std::sqrt(static_cast<double>(spec.num_rows) / entries.count);
  // The mean square is to be 1 over the rows as they were, so that the search starts where theirs would.
  if (spec.num_original_rows)
    whitening.map *= std::sqrt(static_cast<double>(spec.num_original_rows) / spec.num_rows);
  if (factor.known) whitening.map /= std::sqrt(mean_known_variance(spec, factor));
  const int k = whitening.rank();
  if (k == 0) {
    throw Error("The random effects of '" + factor.name + "' multiply columns that are zero in every row. " +
                "Take the term out of the model.");
  }
  const Matrix square = whitening.map(whitening.kept, Eigen::all);
  const Matrix inverse = square.triangularView<Eigen::Upper>().solve(Matrix::Identity(k, k));
  FactorConditioning result{factor.terms, std::move(whitening.map), Matrix(k, columns.num_columns), {}};
  for (int j = 0, kept = 0; j < columns.num_columns; ++j) {
    result.is_dependent.push_back(kept == k || whitening.kept[kept] != j);
    if (result.is_dependent[j]) {
      result.loadings.col(j) = -inverse * whitening.null_space.col(j - kept)(whitening.kept);
    } else {
      result.loadings.col(j) = inverse.col(kept++);
    }
  }
  return result;
}

// The old conditioned columns are the fresh ones times `change`.
bool still_serves(const FactorConditioning& old, const FactorConditioning& fresh) {
  if (old.is_dependent != fresh.is_dependent) return false;
  const Matrix change = fresh.loadings.lazyProduct(old.map),
               products = change.transpose().lazyProduct(change);
  if (!products.allFinite()) return false;
  const Vector scales = dense::spectrum(products).values;
  return scales.maxCoeff() <= kMostScaleDrift && scales.minCoeff() >= 1 / kMostScaleDrift;
}

void measure_levels(const Context& context, const DesignSpec& spec, const RootWeights& weights,
                    Factor& factor) {
  if (spec.part == Part::outline) return;
  factor.level_totals = LevelTotals(sizes_by_level(context, spec, weights, factor));
  factor.level_sizes =
      factor.level_totals.for_rows(spec.num_original_rows ? spec.num_original_rows : spec.num_rows);
}

void add_term(const DesignSpec& spec, int t, Factor& factor) {
  const TermSpec& term = spec.terms[t];
  if (factor.terms.empty()) factor.name = term.name;
  factor.codes = term.codes;
  factor.known = term.known;
  factor.starts = term.starts;
  factor.num_levels = factor.num_seen = term.num_levels;
  if (!term.is_plain())
    factor.num_seen = static_cast<int>(std::ranges::count(seen_levels(spec, factor), true));
  factor.terms.push_back(t);
  for (const double* column : term.columns) factor.columns->append(column);
}

void set_conditioning(Factor& factor, FactorConditioning conditioning) {
  static_cast<FactorConditioning&>(factor) = std::move(conditioning);
  factor.conditioned = ColumnMap(*factor.columns, factor.map);
}

// Of equals, the spectral engine's leaf comes first, and then Henderson's.
void put_leaf_first(std::vector<Factor>& factors) {
  const auto rank = [](const Factor& factor) {
    return std::tuple(Index{factor.num_seen} * factor.size(),
                      factor.known && factor.known->is_given_as_covariance(), factor.is_plain());
  };
  std::stable_sort(factors.begin(), factors.end(),
                   [&](const Factor& a, const Factor& b) { return rank(a) > rank(b); });
}

bool has_levels_of(const Factor& factor, const TermSpec& term, Index num_rows) {
  const auto are_equal = [](const auto* a, const auto* b, Index count) {
    return a == b || (a && b && std::equal(a, a + count, b));
  };
  return factor.num_levels == term.num_levels && factor.known == term.known &&
         are_equal(factor.starts, term.starts, num_rows + 1) &&
         are_equal(factor.codes, term.codes, term.num_entries(num_rows));
}

}  // namespace

std::vector<bool> seen_levels(const DesignSpec& spec, const Factor& factor) {
  std::vector<bool> is_seen(factor.num_levels);
  const Index count = factor.starts ? factor.starts[spec.num_rows] : spec.num_rows;
  for (Index entry = 0; entry < count; ++entry) is_seen[factor.codes[entry]] = true;
  return is_seen;
}

// In a large table, several effects of a level are measured by its weight alone. Shards, whatever their
// sizes, must all use one measure.
Vector sizes_by_level(const Context& context, const DesignSpec& spec, const RootWeights& weights,
                      const Factor& factor) {
  constexpr Index kManyRows = 100'000;
  const int k = factor.size();
  Vector sizes = Vector::Zero(factor.num_levels);
  if (factor.is_plain() &&
      (k == 1 ? !factor.columns->dense[0] : spec.num_rows > kManyRows && spec.part == Part::whole)) {
    if (spec.weights) {
      for (Index row = 0; row < spec.num_rows; ++row) sizes[factor.codes[row]] += spec.weights[row];
      return sizes;
    }
    // Sorted rows wait for one another's sums, so several stretches are counted side by side.
    constexpr Index kStretches = 8;
    const Index length = spec.num_rows / kStretches;
    Eigen::VectorXi counts = Eigen::VectorXi::Zero(factor.num_levels);
    for (Index i = 0; i < length; ++i) {
      for (Index stretch = 0; stretch < kStretches; ++stretch) ++counts[factor.codes[stretch * length + i]];
    }
    for (Index row = kStretches * length; row < spec.num_rows; ++row) ++counts[factor.codes[row]];
    sizes = counts.cast<double>();
    return sizes;
  }
  const EntryWeights entries(context, spec, weights, factor);
  Matrix buffer(kSpanRows, k + factor.conditioned.scratch_columns());
  for (const Span& span : all_spans(entries.count)) {
    factor.conditioned.apply(context, span, entries.roots(), buffer.data(), kSpanRows, &buffer(0, k));
    for (Index i = 0; i < span.count; ++i)
      sizes[factor.codes[span.first + i]] += buffer.row(i).head(k).squaredNorm();
  }
  return sizes;
}

LevelTotals::LevelTotals(const Vector& sizes) : total(sizes.sum()), greatest(sizes.maxCoeff()) {
  // A level that is smaller than this share of the greatest says nothing.
  constexpr double kEmptyShare = 1e-16;
  if (total == 0) return;
  least = (sizes.array() > kEmptyShare * greatest).select(sizes, greatest).minCoeff();
  squared_shares = (sizes / total).squaredNorm();
}

void LevelTotals::add(const LevelTotals& other) {
  if (other.total == 0) return;
  const double sum = total + other.total;
  squared_shares =
      squared_shares * std::pow(total / sum, 2) + other.squared_shares * std::pow(other.total / sum, 2);
  total = sum;
  least = std::min(least, other.least);
  greatest = std::max(greatest, other.greatest);
}

LevelSizes LevelTotals::for_rows(Index num_observations) const {
  const double rows = static_cast<double>(num_observations);
  return {1 / squared_shares, rows * (least / total), rows * (greatest / total)};
}

std::vector<Factor> merge_terms(const Context& context, const DesignSpec& spec, const RootWeights& weights) {
  std::vector<Factor> factors;
  for (int t = 0; t < count_of(spec.terms); ++t) {
    const TermSpec& term = spec.terms[t];
    auto same = std::ranges::find_if(
        factors, [&](const Factor& factor) { return has_levels_of(factor, term, spec.num_rows); });
    add_term(spec, t, same == factors.end() ? factors.emplace_back() : *same);
  }
  for (Factor& factor : factors) {
    set_conditioning(factor, condition(context, spec, weights, factor));
    measure_levels(context, spec, weights, factor);
  }
  put_leaf_first(factors);
  if (factors.empty()) factors.push_back(empty_leaf());
  return factors;
}

Factor empty_leaf() {
  Factor leaf;
  set_conditioning(leaf, {{}, Matrix(0, 1), {}, {}});
  return leaf;
}

std::vector<Factor> merge_terms(const Context& context, const DesignSpec& spec, const RootWeights& weights,
                                const std::vector<FactorConditioning>& given) {
  constexpr const char* kMismatch = "The conditioning is that of another model.";
  std::vector<Factor> factors;
  std::vector<bool> is_placed(spec.terms.size(), false);
  for (const FactorConditioning& conditioning : given) {
    Factor& factor = factors.emplace_back();
    for (const int t : conditioning.terms) {
      if (t < 0 || t >= count_of(spec.terms) || is_placed[t]) throw Error(kMismatch);
      is_placed[t] = true;
      add_term(spec, t, factor);
    }
    if (conditioning.map.rows() != factor.columns->num_columns) throw Error(kMismatch);
    set_conditioning(factor, conditioning);
    if (factor.codes) measure_levels(context, spec, weights, factor);
  }
  if (factors.empty() || std::count(is_placed.begin(), is_placed.end(), false) > 0) throw Error(kMismatch);
  return factors;
}

std::vector<Factor> reweigh_factors(const Context& context, const DesignSpec& spec,
                                    const RootWeights& weights, std::vector<Factor> factors) {
  for (Factor& factor : factors) {
    if (factor.terms.empty()) continue;
    FactorConditioning fresh = condition(context, spec, weights, factor);
    if (!still_serves(factor, fresh)) set_conditioning(factor, std::move(fresh));
    measure_levels(context, spec, weights, factor);
  }
  put_leaf_first(factors);
  return factors;
}

}  // namespace lmmcore
