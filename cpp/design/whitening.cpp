#include "design/whitening.h"

#include <cmath>

#include "linalg/dense.h"
#include "linalg/pivoted_cholesky.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

// A pivot's remainder as a share of what cancelled: above rounding, and good enough to stop at.
constexpr double kResolved = 1e-11, kAccurate = 1e-6;
// A dense column is aliased when its residual is below both of these shares, of its size (as in lme4)
// and of its range (so that a large shift does not count), or is rounding error.
constexpr double kOfSize = 1e-7, kOfRange = 1e-6, kRounding = 16 * kEpsilon;
constexpr int kMostRounds = 6;

Index rows_in(const std::vector<Span>& spans) {
  Index count = 0;
  for (const Span& span : spans) count += span.count;
  return count;
}

// Each column's range as a share of its largest value, and a power of two that brings it near 1.
void scan(const Columns& columns, const std::vector<Span>& spans, Vector& relative_range, Vector& scale) {
  relative_range = Vector::Zero(columns.num_columns);
  scale = Vector::Ones(columns.num_columns);
  for (int j = 0; j < count_of(columns.dense); ++j) {
    if (!columns.dense[j]) continue;
    double low = kInfinity, high = -kInfinity;
    for (const Span& span : spans) {
      const ConstVectorView values(columns.dense[j] + span.first, span.count);
      low = std::min(low, values.minCoeff());
      high = std::max(high, values.maxCoeff());
    }
    const double largest = std::max(-low, high);
    if (largest < 1e-300) continue;
    relative_range[columns.positions[j]] = (high / largest - low / largest) / 2;
    scale[columns.positions[j]] = std::ldexp(1.0, -std::ilogb(largest));
  }
}

// The weighted mean products of X map, for a square map that only scales the sparse columns.
Matrix mean_products(const Context& context, const Columns& columns, const std::vector<Span>& spans,
                     const RootWeights& weights, const Matrix& map) {
  const Index p = columns.num_columns, num_dense = count_of(columns.dense), ld = kSpanRows;
  const Index num_parts = count_of(columns.sparse), num_rows = rows_in(spans);
  const ColumnMap dense_map(columns, map(Eigen::all, columns.positions));
  PerWorker<double> buffers(context, ld * (num_dense + dense_map.scratch_columns()));
  const double work =
      static_cast<double>(num_rows) * (num_dense + 8 * num_parts + 4) * (num_dense + num_parts);
  const Vector sums =
      sum_over(context, count_of(spans), work, num_dense * num_dense + (num_parts ? p * (num_dense + p) : 0),
               [&](Index item, int worker, double* sum) {
                 const Span& span = spans[item];
                 double* dense = buffers[worker];
                 dense_map.apply(context, span, weights, dense, ld, dense + num_dense * ld);
                 context.kernels->cross(
                     {span.count, dense, ld, num_dense, dense, ld, num_dense, sum, num_dense, true});
                 for (const Indicators& part : columns.sparse) {
                   for_each_entry(part, span, [&](Index i, int column, double value) {
                     const Index row = span.first + i;
                     const double root = weights.empty() ? 1.0 : weights.data()[row];
                     double* own = sum + num_dense * num_dense + column * (num_dense + p);
                     for (Index j = 0; j < num_dense; ++j) own[j] += root * value * dense[j * ld + i];
                     for (const Indicators& other : columns.sparse) {
                       for_each_entry(other, {row, 1}, [&](Index, int at, double factor) {
                         own[num_dense + at] += root * root * value * factor;
                       });
                     }
                   });
                 }
               });
  Matrix products = ConstMatrixView(sums.data(), num_dense, num_dense);
  dense::mirror_lower(products);
  if (num_dense < p) {
    const Matrix of_dense = std::move(products);
    products = Matrix::Zero(p, p);
    if (num_parts > 0) {
      const ConstMatrixView of_sparse(sums.data() + num_dense * num_dense, num_dense + p, p);
      const auto scale = map.diagonal().asDiagonal();
      products = scale * of_sparse.bottomRows(p) * scale;
      products(columns.positions, Eigen::all) = of_sparse.topRows(num_dense) * scale;
      products(Eigen::all, columns.positions) = scale * of_sparse.topRows(num_dense).transpose();
    }
    products(columns.positions, columns.positions) = of_dense;
  }
  if (!products.allFinite()) throw Error("A column's squares overflow. Rescale the data or the weights.");
  return products / static_cast<double>(num_rows);
}

Whitening whiten_on(const Context& context, const Columns& columns, std::vector<Span> spans,
                    const std::vector<Span>& sample, const RootWeights& weights) {
  const int p = columns.num_columns;
  std::vector<bool> is_dense(p, false), is_kept(p);
  for (const int position : columns.positions) is_dense[position] = true;
  const bool has_values = std::any_of(columns.sparse.begin(), columns.sparse.end(),
                                      [](const Indicators& part) { return part.values; });
  Whitening result;
  Vector relative_range, scale, remainders(p);
  scan(columns, sample, relative_range, scale);
  Matrix map = scale.asDiagonal(), residuals(p, p);

  for (int round = 0; round < kMostRounds; ++round) {
    const Matrix products = mean_products(context, columns, spans, weights, map);
    if (round == 0) result.size = products.diagonal().cwiseSqrt().cwiseQuotient(scale);
    bool settled = true;
    result.imprecise = false;
    const PivotedCholesky factor = pivoted_cholesky(products, [&](const Pivot& pivot) {
      const int j = pivot.column;
      if (j % 16 == 15) context.poll();
      remainders[j] = pivot.remainder;
      const bool resolved = pivot.remainder > kResolved * pivot.cancelled;
      const bool accurate = pivot.remainder >= kAccurate * pivot.cancelled;
      if (!is_dense[j]) {
        result.imprecise |= has_values && !accurate;
        return is_kept[j] = resolved, resolved;
      }
      const double least =
          std::max(std::min(kOfSize, kOfRange * relative_range[j]) * result.size[j] * map(j, j),
                   kRounding * map.col(j).cwiseAbs().dot(result.size));
      const bool aliased = std::max(pivot.remainder, kResolved * pivot.cancelled) <= least * least;
      settled &= aliased || accurate;
      is_kept[j] = resolved && !aliased;
      return resolved && !aliased;
    });
    dense::times_transpose(context, map, factor.residuals.transpose(), residuals.data());
    for (int j = 0; j < p; ++j) {
      if (is_dense[j]) {
        map.col(j) = residuals.col(j) / (is_kept[j] ? std::sqrt(remainders[j]) : 1.0);
      } else if (result.size[j] > 0) {
        map(j, j) = 1 / result.size[j];
      }
    }
    if (settled) break;
  }

  std::vector<int> dropped;
  for (const bool dense : {false, true}) {
    result.num_sparse = result.rank();
    for (int j = 0; j < p; ++j) {
      if (is_dense[j] == dense && is_kept[j]) result.kept.push_back(j);
      if (dense && !is_kept[j]) dropped.push_back(j);
    }
  }
  result.map = map(Eigen::all, result.kept);
  result.null_space = residuals(Eigen::all, dropped);
  for (int j = 0; j < count_of(dropped); ++j) result.null_space.col(j) /= residuals(dropped[j], dropped[j]);
  const Vector squared_lengths = remainders(result.kept) * static_cast<double>(rows_in(spans));
  result.orthonormal =
      residuals(Eigen::all, result.kept) * squared_lengths.array().rsqrt().matrix().asDiagonal();
  result.spans = std::move(spans);
  return result;
}

}  // namespace

double Whitening::log_det() const {
  double sum = 0;
  for (int j = 0; j < rank(); ++j) sum -= 2 * std::log(map(kept[j], j));
  return sum;
}

Whitening whiten(const Context& context, const Columns& columns, Index num_rows, const RootWeights& weights,
                 bool may_sample) {
  const std::vector<Span> sample = sample_spans(num_rows, 4096 + 16 * count_of(columns.dense));
  if (may_sample && columns.sparse.empty() && rows_in(sample) < num_rows) {
    Whitening result = whiten_on(context, columns, sample, sample, weights);
    result.sampled = true;
    if (result.rank() == columns.num_columns) return result;
  }
  return whiten_on(context, columns, all_spans(num_rows), sample, weights);
}

}  // namespace lmmcore
