#include "batch/by_rows.h"

#include <cmath>

namespace lmmcore {
namespace {

// Over the rows, for entries that multiply one effect of variance 1.
double sum_of_variances(const TermSpec& term, Index num_rows, const Vector& entries) {
  if (term.is_plain()) return entries.squaredNorm();
  double sum = 0;
  if (!term.starts) {
    for (Index i = 0; i < num_rows; ++i)
      sum += entries[i] * entries[i] * term.known->variances()[term.codes[i]];
    return sum;
  }
  if (term.known && !term.known->covariance()) return kNaN;
  Vector by_level = Vector::Zero(term.num_levels);  // a row may have a level twice
  for (Index i = 0; i < num_rows; ++i) {
    const auto own = entries_of(term.starts, i);
    for (const Index a : own) by_level[term.codes[a]] += entries[a];
    for (const Index a : own) {
      if (!term.known) {
        sum += entries[a] * by_level[term.codes[a]];
        continue;
      }
      for (const Index b : own)
        sum += entries[a] * entries[b] * (*term.known->covariance())(term.codes[a], term.codes[b]);
    }
    for (const Index a : own) by_level[term.codes[a]] = 0;
  }
  return sum;
}

}  // namespace

Matrix on_all_rows(const Context& context, const ColumnMap& map, Index num_rows, const RootWeights& weights) {
  Matrix rows(num_rows, map.width()), buffer(kSpanRows, map.width() + map.scratch_columns());
  for (const Span& span : all_spans(num_rows)) {
    map.apply(context, span, weights, buffer.data(), kSpanRows, &buffer(0, map.width()));
    rows.middleRows(span.first, span.count) = buffer.topLeftCorner(span.count, map.width());
  }
  return rows;
}

Vector conditional_residuals(const DesignSpec& spec, const double* y, const Solution& solution) {
  const Index n = spec.num_rows;
  Vector residuals = ConstVectorView(y, n);
  for (int j = 0; j < count_of(spec.fixed.dense); ++j) {
    const double coef = solution.coef[spec.fixed.positions[j]], *column = spec.fixed.dense[j];
    for (Index i = 0; i < n; ++i) residuals[i] -= column ? coef * column[i] : coef;
  }
  for (const Indicators& part : spec.fixed.sparse) {
    for_each_entry(part, {0, n},
                   [&](Index i, int column, double value) { residuals[i] -= solution.coef[column] * value; });
  }
  for (int t = 0; t < count_of(spec.terms); ++t) {
    const TermSpec& term = spec.terms[t];
    for (int u = 0; u < count_of(term.columns); ++u) {
      const double *modes = &solution.modes[t](0, u), *column = term.columns[u];
      for (Index i = 0; i < n; ++i) {
        for (const Index e : entries_of(term.starts, i))
          residuals[i] -= modes[term.codes[e]] * (column ? column[e] : 1);
      }
    }
  }
  return residuals;
}

double mean_variance(const TermSpec& term, Index num_rows, const TermRoot& root) {
  double sum = 0;
  Vector loaded(term.num_entries(num_rows));
  for (Index v = 0; v < root.given.cols(); ++v) {
    loaded.setZero();
    for (int u = 0; u < count_of(term.columns); ++u) {
      if (term.columns[u]) {
        loaded += root.given(u, v) * ConstVectorView(term.columns[u], loaded.size());
      } else {
        loaded.array() += root.given(u, v);
      }
    }
    sum += sum_of_variances(term, num_rows, loaded);
  }
  return sum / static_cast<double>(num_rows);
}

double mean_residual_variance(const Model& model, const Point& point) {
  const DesignSpec& spec = model.design().spec();
  const ResidualSpec& rows = spec.residual;
  const Index n = spec.num_rows;
  if (rows.is_plain()) return spec.weights ? ConstVectorView(spec.weights, n).cwiseInverse().mean() : 1;
  const Residual::Parts parts =
      model.parameters().residual()->describe(model.parameters().space().residual_parameters(point));
  const bool is_free = rows.structure == "us";
  double sum = 0;
  for (Index i = 0; i < n; ++i) {
    double logarithm = 0;
    for (int k = 0; k < count_of(rows.covariates); ++k)
      logarithm += 2 * parts.exponents[k] * rows.covariates[k][i];
    const Index visit = is_free ? static_cast<Index>(rows.times[i]) : 0;
    const double within = is_free ? parts.within[rows.arms ? rows.arms[i] : 0](visit, visit) : 1;
    sum += within * parts.stratum_variances[rows.strata ? rows.strata[i] : 0] * std::exp(logarithm) /
           (spec.weights ? spec.weights[i] : 1);
  }
  return sum / static_cast<double>(n);
}

}  // namespace lmmcore
