#include <optional>

#include "design/entries.h"
#include "design/row_passes.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

// Loads y and then the dense fixed columns, as they are given.
void load_given(const Columns& fixed, const double* y, const Span& span, double* out, Index ld) {
  span.load({&y, 1}, out, ld);
  span.load(fixed.dense, out + ld, ld);
}

// Adds X'v to `sum`: the dense columns' part, and after it the sparse ones' by column.
void add_fixed_products(const Context& context, const Columns& fixed, const Span& span, const double* dense,
                        Index ld, const double* v, double* sum) {
  const Index num_dense = count_of(fixed.dense);
  context.kernels->cross({span.count, dense, ld, num_dense, v, ld, 1, sum, num_dense, false});
  for (const Indicators& part : fixed.sparse) {
    for_each_entry(part, span,
                   [&](Index i, int column, double value) { sum[num_dense + column] += value * v[i]; });
  }
}

// e -= X coef, for the sparse columns.
void subtract_sparse(const Columns& fixed, const Span& span, const Vector& coef, double* e) {
  for (const Indicators& part : fixed.sparse)
    for_each_entry(part, span, [&](Index i, int column, double value) { e[i] -= value * coef[column]; });
}

Vector by_column(const Columns& fixed, const double* sum) {
  Vector result = ConstVectorView(sum + fixed.dense.size(), fixed.num_columns);
  for (int j = 0; j < count_of(fixed.dense); ++j) result[fixed.positions[j]] = sum[j];
  return result;
}

// The least-squares coefficients of y - X start, on the rows that the whitening used. `start` may be empty.
Vector least_squares_step(const Context& context, const Design& design, const double* y,
                          const Vector& start) {
  const Columns& fixed = design.spec().fixed;
  const std::vector<Span>& spans = design.fixed().spans;
  const Index num_dense = count_of(fixed.dense), ld = kSpanRows;
  PerWorker<double> buffers(context, ld * (num_dense + 2));
  const double work = 4.0 * count_of(spans) * spans[0].count * (num_dense + 2 * count_of(fixed.sparse));
  const Vector sums =
      sum_over(context, count_of(spans), work, num_dense + fixed.num_columns,
               [&](Index item, int worker, double* sum) {
                 const Span& span = spans[item];
                 double* given = buffers[worker];
                 load_given(fixed, y, span, given, ld);
                 if (start.size() > 0) {
                   for (Index j = 0; j < num_dense; ++j) {
                     VectorView(given, span.count) -=
                         start[fixed.positions[j]] * VectorView(given + (j + 1) * ld, span.count);
                   }
                   subtract_sparse(fixed, span, start, given);
                 }
                 for (int twice = 0; twice < 2; ++twice)
                   design.whitening_weights().apply(span, given, ld, 1, given + (num_dense + 1) * ld);
                 add_fixed_products(context, fixed, span, given + ld, ld, given, sum);
               });
  const Matrix& orthonormal = design.fixed().orthonormal;
  return orthonormal * (orthonormal.transpose() * by_column(fixed, sums.data()));
}

}  // namespace

// X'y is summed from the columns as given. Where they cancel, its rounding error is magnified as much, and
// with a large mean of y that can exceed the residuals. A second step takes it out.
Vector pilot_fit(const Context& context, const Design& design, const double* y) {
  constexpr double kMuchCancellation = 1e4;
  const Whitening& fixed = design.fixed();
  Vector pilot = least_squares_step(context, design, y, {});
  double cancellation = 0;
  for (Index j = 0; j < fixed.map.cols(); ++j)
    cancellation = std::max(cancellation, fixed.map.col(j).cwiseAbs().dot(fixed.size));
  if (cancellation > kMuchCancellation) pilot += least_squares_step(context, design, y, pilot);
  return pilot;
}

double rounding_left(const Design& design, double given_squares, const Vector& pilot) {
  const double of_pilot = design.weight_growth() * static_cast<double>(design.num_rows()) *
                          pilot.cwiseProduct(design.fixed().size).squaredNorm();
  return kEpsilon * kEpsilon * (given_squares + of_pilot);
}

double subtract_pilot(const Context& context, const Design& design, const int32_t* order, const double* y,
                      const Vector& pilot, double* out) {
  const ColumnMap fitted(design.spec().fixed, pilot);
  Buffer<double> buffer(kSpanRows * (1 + fitted.scratch_columns()));
  double squares = 0;
  for (Span span : all_spans(design.num_rows())) {
    span.order = order;
    VectorView own(out + span.first, span.count);
    span.load(y, own.data());
    design.weights().apply(span, own.data(), kSpanRows, 1, buffer.data());
    squares += own.squaredNorm();
    fitted.apply(context, span, design.weights(), buffer.data(), kSpanRows, &buffer[kSpanRows]);
    own -= VectorView(buffer.data(), span.count);
  }
  return squares;
}

ResponseProducts reduce_response(const Context& context, const Design& design, const LevelRuns& runs,
                                 const Layout& layout, const double* y, const Vector& pilot,
                                 const OrderedColumns& ordered) {
  const Columns& fixed = design.spec().fixed;
  const ColumnMap& leaf = design.factors()[0].conditioned;
  const int k = leaf.width();
  const Index ld = runs.buffer_rows(), stride = layout.stride(), num_dense = count_of(fixed.dense);

  ResponseProducts result;
  result.projections = Buffer<double>(k * stride);
  for (int u = 0; u < k; ++u) std::fill_n(&result.projections[(u + 1) * stride - kMaxLanes], kMaxLanes, 0.0);
  Vector coefficients(num_dense + 1);
  coefficients << 1, -pilot(fixed.positions);

  const Index num_scratch = std::max(4, leaf.scratch_columns()), width = k + 2 + num_scratch + num_dense;
  PerWorker<double> buffers(context, ld * width + (2 * k + 1) * kSpanRows);
  std::vector<std::optional<Entries>> loaded(context.threads);
  // The sums: y'y as given, y'y within levels, Z'y, X'y.
  const Index size = 2 + layout.num_random + num_dense + fixed.num_columns;
  const double work =
      static_cast<double>(design.num_rows()) * (k * (k + 8) + 4 * num_dense + 8 * layout.usual_slots);
  const Vector sums =
      sum_over(context, runs.num_runs(), work, size, [&](Index item, int worker, double* sum) {
        const int run = static_cast<int>(item), first = runs.first_level(run);
        const Span span = ordered.reading(runs.span(run));
        double *q = buffers[worker], *e = q + k * ld, *scratch = e + ld, *given = scratch + num_scratch * ld;
        leaf.apply(context, span, design.weights(), q, ld, scratch);
        load_given(fixed, y, span, given, ld);
        context.kernels->multiply(
            {span.count, num_dense + 1, 1, 1.0, given, ld, coefficients.data(), 1, 0, e, ld, false});
        subtract_sparse(fixed, span, pilot, e);
        design.weights().apply(span, e, ld, 1, scratch);
        design.weights().apply(span, given, ld, 1, scratch);
        context.kernels->factor_levels({k, 1, runs.first_level(run + 1) - first, runs.level_start() + first,
                                        q, ld, nullptr, result.projections.data() + first, stride,
                                        q + ld * width});
        sum[0] += VectorView(given, span.count).squaredNorm();
        sum[1] += VectorView(e, span.count).squaredNorm();
        if (layout.num_random > 0) {
          Entries& entries = loaded[worker] ? *loaded[worker] : loaded[worker].emplace(design, layout, ld);
          entries.load(context, span);
          for (int slot = 0; slot < entries.num_random_slots(); ++slot) {
            entries.add_products(context, slot, span.count, e, 1, sum + 2);
          }
        }
        design.weights().apply(span, e, ld, 1, scratch);
        add_fixed_products(context, fixed, span, given + ld, ld, e, sum + 2 + layout.num_random);
      });

  result.sum_of_squares = sums[1];
  result.within.resize(layout.order());
  result.within.head(layout.num_random) = sums.segment(2, layout.num_random);
  result.within.tail(layout.num_fixed()) =
      design.fixed().map.transpose() * by_column(fixed, sums.data() + 2 + layout.num_random);
  result.given_squares = sums[0];
  return result;
}

}  // namespace lmmcore
