#include "design/factors.h"

#include <cmath>

namespace lmmcore {
namespace {

void condition(const Context& context, const DesignSpec& spec, const RootWeights& weights, Factor& factor) {
  const Columns& columns = *factor.columns;
  if (columns.num_columns == 1 && !columns.dense[0] && weights.empty() && !factor.known) {
    factor.loadings = Matrix::Ones(1, 1);
    factor.conditioned = ColumnMap(columns, factor.loadings);
    factor.is_dependent = {false};
    return;
  }
  Whitening whitening = whiten(context, columns, spec.num_rows, weights, false);
  // The mean square is to be 1 over the rows as they were, so that the search starts where theirs would.
  if (spec.num_original_rows)
    whitening.map *= std::sqrt(static_cast<double>(spec.num_original_rows) / spec.num_rows);

  if (factor.known) {
    double trace = 0;
    for (int level = 0; level < factor.num_levels; ++level) trace += (*factor.known)(level, level);
    whitening.map *= std::sqrt(factor.num_levels / trace);
  }
  const int k = whitening.rank();
  if (k == 0) {
    throw Error("The random effects of '" + factor.name + "' multiply columns that are zero in every row. " +
                "Take the term out of the model.");
  }
  factor.conditioned = ColumnMap(columns, whitening.map);
  const Matrix square = whitening.map(whitening.kept, Eigen::all);
  const Matrix inverse = square.triangularView<Eigen::Upper>().solve(Matrix::Identity(k, k));
  factor.loadings.resize(k, columns.num_columns);
  for (int j = 0, kept = 0; j < columns.num_columns; ++j) {
    factor.is_dependent.push_back(kept == k || whitening.kept[kept] != j);
    if (factor.is_dependent[j]) {
      factor.loadings.col(j) = -inverse * whitening.null_space.col(j - kept)(whitening.kept);
    } else {
      factor.loadings.col(j) = inverse.col(kept++);
    }
  }
}

double effective_levels(const Factor& factor, Index num_rows) {
  double count = 0, sum_of_squares = 0;
  std::vector<int32_t> sizes(factor.num_levels);
  // Every 61st row shows well enough whether a few levels hold most of a large table.
  const Index step = num_rows > 100'000 ? 61 : 1;
  for (Index row = 0; row < num_rows; row += step, ++count)
    sum_of_squares += 2.0 * sizes[factor.codes[row]]++ + 1;
  return count * count / sum_of_squares;
}

// Compressed rows show a level's size only in their weights.
double levels_by_weight(const Factor& factor, const DesignSpec& spec) {
  Vector sizes = Vector::Zero(factor.num_levels);
  for (Index row = 0; row < spec.num_rows; ++row) sizes[factor.codes[row]] += spec.weights[row];
  return 1 / (sizes / sizes.sum()).squaredNorm();
}

}  // namespace

std::vector<Factor> merge_terms(const Context& context, const DesignSpec& spec, const RootWeights& weights) {
  std::vector<Factor> factors;
  for (int t = 0; t < count_of(spec.terms); ++t) {
    const TermSpec& term = spec.terms[t];
    auto same = std::find_if(factors.begin(), factors.end(), [&](const Factor& factor) {
      return factor.num_levels == term.num_levels && factor.known == term.known &&
             (factor.codes == term.codes || std::equal(term.codes, term.codes + spec.num_rows, factor.codes));
    });
    Factor& factor = same == factors.end() ? factors.emplace_back() : *same;
    if (factor.terms.empty()) factor.name = term.name;
    factor.codes = term.codes;
    factor.known = term.known;
    factor.num_levels = term.num_levels;
    factor.terms.push_back(t);
    for (const double* column : term.columns) factor.columns->append(column);
  }
  for (Factor& factor : factors) {
    condition(context, spec, weights, factor);
    factor.effective_levels = spec.num_original_rows && spec.weights
                                  ? levels_by_weight(factor, spec)
                                  : effective_levels(factor, spec.num_rows);
  }
  std::stable_sort(factors.begin(), factors.end(), [](const Factor& a, const Factor& b) {
    return Index{a.num_levels} * a.size() > Index{b.num_levels} * b.size();
  });
  if (factors.empty()) {
    Factor& leaf = factors.emplace_back();
    leaf.conditioned = ColumnMap(*leaf.columns, Matrix(0, 1));
  }
  return factors;
}

}  // namespace lmmcore
