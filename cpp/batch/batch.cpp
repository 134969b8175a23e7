#include "batch/batch.h"

#include <cmath>
#include <mutex>
#include <tuple>
#include <utility>

#include "batch/by_rows.h"
#include "design/subset.h"
#include "fit/effects.h"
#include "fit/unidentified.h"
#include "optimize/identification.h"

namespace lmmcore {
namespace {

// The model that one fit has in place of the whole, or the reason why there is none.
struct Variant {
  // On some rows of `from`, which is the whole's spec but for its weights. The last three arguments are those
  // of Subset. A resample's residual parameters mean what they do in the whole.
  Variant(const Context& context, const Model& whole, const DesignSpec& from, std::vector<int32_t> rows,
          const std::vector<int32_t>& copy_of = {}, const std::vector<bool>& nested = {})
      : subset(std::in_place, from, std::move(rows), copy_of, nested) {
    DesignSpec spec = subset->spec();
    const bool shares_parameters = !copy_of.empty() && !spec.residual.is_plain();
    if (shares_parameters)
      spec.residual_extent = std::make_shared<ResidualExtent>(*whole.design().residual_extent());
    const auto levels = [](const ResidualSpec& of) {
      return std::tuple(of.num_visits, of.num_strata, of.num_arms);
    };
    if (subset->determines_residuals() &&
        (!shares_parameters || levels(spec.residual) == levels(from.residual)))
      build(whole, [&] { model.emplace(context, std::move(spec)); });
  }
  // On all rows, with other weights.
  Variant(const Context& context, const Model& whole, const double* weights) {
    build(whole, [&] { model.emplace(context, whole, weights); });
  }

  std::optional<Subset> subset;
  std::optional<Model> model;
  Status status = Status::too_few_rows;

 private:
  template <class Emplace>
  void build(const Model& whole, Emplace emplace) {
    try {
      emplace();
      status = model->design().fixed().kept == whole.design().fixed().kept ? Status::ok : Status::rank_lost;
    } catch (const OverflowError&) {
      status = Status::out_of_range;
    } catch (const Error&) {
      status = Status::too_few_rows;
    }
  }
};

// Makes the fits, and writes each into its own column of a batch.
class Recorder {
 public:
  Recorder(const Model& whole, Index count, const Request& request, const Extras& extras)
      : whole_(whole), request_(request), extras_(extras) {
    request_.with_modes = false;
    const DesignSpec& spec = whole.design().spec();
    const Index p = spec.fixed.num_columns;
    Index num_entries = whole.parameters().residual() ? whole.parameters().residual()->size() : 0,
          num_modes = 0;
    for (const TermSpec& term : spec.terms) {
      num_entries += count_of(term.columns) * count_of(term.columns);
      num_modes += Index{term.num_levels} * count_of(term.columns);
    }
    const auto blank = [&](Index rows) -> Matrix { return Matrix::Constant(rows, count, kNaN); };
    batch_.coef = batch_.se = batch_.df = blank(p);
    batch_.covariances = blank(num_entries);
    batch_.sigma = batch_.criterion = batch_.ratio = Vector::Constant(count, kNaN);
    batch_.estimate = batch_.estimate_se = batch_.f = batch_.df_den = blank(count_of(extras.hypotheses));
    batch_.variances = blank(extras.variances ? count_of(spec.terms) + 1 : 0);
    batch_.vcov = blank(extras.vcov ? p * p : 0);
    batch_.residuals = blank(extras.residuals ? spec.num_rows : 0);
    batch_.modes = blank(extras.modes ? num_modes : 0);
    batch_.status = batch_.singular = batch_.nobs = Eigen::VectorXi::Zero(count);
  }

  // y has the rows of the whole in both.
  void fit(const Context& context, const double* y, Index j) {
    finish(j, status_of([&] { return record(context, whole_, nullptr, y, j); }), whole_.design().num_rows());
  }
  void fit(const Context& context, const Variant& variant, const double* y, Index j) {
    const Subset* subset = variant.subset ? &*variant.subset : nullptr;
    Status status = variant.status;
    try {
      if (status == Status::ok) {
        status = status_of(
            [&] { return record(context, *variant.model, subset, subset ? subset->take(y).data() : y, j); });
      }
    } catch (const Error&) {
      status = Status::too_few_rows;  // for a method that asks more of a design than the model does
    }
    finish(j, status, subset ? subset->spec().num_rows : whole_.design().num_rows());
  }
  void finish(Index j, Status status, Index num_rows) {
    batch_.status[j] = static_cast<int>(status);
    batch_.nobs[j] = static_cast<int>(num_rows);
  }

  Batch batch() && { return std::move(batch_); }

 private:
  // `subset` is null if the model has all the rows.
  Status record(const Context& context, const Model& model, const Subset* subset, const double* y, Index j) {
    Problem problem(context, model, y, model.criterion(request_.method));
    Fit fit = model.fit(context, problem, request_);
    if (subset && has_loose_residual(fit.unidentified) && is_residual_identified(context))
      return Status::too_few_rows;
    Solution& solution = fit.solution;
    if (extras_.modes || extras_.residuals)
      solution.modes = conditional_modes(context, model, problem.engine(), solution.roots);
    if (extras_.degrees) record_tests(Tester(context, model, problem, solution, *extras_.degrees), j);
    record_estimates(model, fit, j);
    if (extras_.ratio) batch_.ratio[j] = largest_ratio(context, model.design(), solution.roots);
    if (extras_.variances) record_variances(model, solution, j);
    if (extras_.modes) record_modes(subset, solution, j);
    if (extras_.residuals) {
      const Vector residuals = conditional_residuals(model.design().spec(), y, solution);
      const Span rows{0, residuals.size(), subset ? subset->rows().data() : nullptr};
      rows.store(residuals.data(), &batch_.residuals(0, j));
    }
    return fit.converged ? Status::ok : Status::not_converged;
  }

  void record_tests(const Tester& tester, Index j) {
    tester.test_coefficients(whole_.design().fixed().kept, batch_.se.col(j).data(), batch_.df.col(j).data());
    for (int h = 0; h < count_of(extras_.hypotheses); ++h) {
      const ContrastTest test = tester.test(extras_.hypotheses[h]);
      batch_.estimate(h, j) = test.estimate;
      batch_.estimate_se(h, j) = test.se;
      batch_.f(h, j) = test.f;
      batch_.df_den(h, j) = test.df_den;
    }
  }

  void record_estimates(const Model& model, const Fit& fit, Index j) {
    const Solution& solution = fit.solution;
    const std::vector<int>& kept = model.design().fixed().kept;
    for (const int column : kept) {
      batch_.coef(column, j) = solution.coef[column];
      if (!extras_.degrees) batch_.se(column, j) = std::sqrt(solution.vcov(column, column));
      for (int i = 0; extras_.vcov && i < count_of(kept); ++i)
        batch_.vcov(column * solution.vcov.rows() + kept[i], j) = solution.vcov(kept[i], column);
    }
    Index at = 0;
    for (const TermRoot& root : solution.roots) {
      const Index k = root.given.rows();
      MatrixView(&batch_.covariances(std::exchange(at, at + k * k), j), k, k) =
          root.given.lazyProduct(root.given.transpose());
      batch_.singular[j] |= root.given.cols() < k;
    }
    // A response that lacks a whole stratum has other parameters.
    const Index rest = batch_.covariances.rows() - at;
    if (rest > 0 && model.parameters().residual()->size() == rest)
      batch_.covariances.col(j).tail(rest) = model.parameters().space().residual_parameters(solution.point);
    batch_.singular[j] |= fit.residual_is_zero || fit.residual_is_singular;
    batch_.sigma[j] = solution.sigma;
    batch_.criterion[j] = solution.criterion;
  }

  void record_variances(const Model& model, const Solution& solution, Index j) {
    const DesignSpec& spec = model.design().spec();
    for (int t = 0; t < count_of(spec.terms); ++t)
      batch_.variances(t, j) = mean_variance(spec.terms[t], spec.num_rows, solution.roots[t]);
    batch_.variances(count_of(spec.terms), j) = mean_residual_variance(model, solution.point);
  }

  // A level of a plain term that has lost all its rows has none.
  void record_modes(const Subset* subset, const Solution& solution, Index j) {
    double* next = batch_.modes.col(j).data();
    for (int t = 0; t < count_of(solution.modes); ++t) {
      const TermSpec& term = whole_.design().spec().terms[t];
      const Matrix& modes = solution.modes[t];
      MatrixView by_level(next, modes.cols(), term.num_levels);
      next += by_level.size();
      if (modes.rows() == term.num_levels) {
        by_level = modes.transpose();
        continue;
      }
      const int32_t* codes = subset->spec().terms[t].codes;
      for (Index i = 0; i < subset->spec().num_rows; ++i)
        by_level.col(term.codes[subset->rows()[i]]) = modes.row(codes[i]);
    }
  }

  // Missing rows can leave the residuals' parameters, and sigma with them, free to take any value.
  bool has_loose_residual(const std::vector<int>& unidentified) const {
    return !unidentified.empty() && unidentified.back() == count_of(whole_.design().spec().terms);
  }
  bool is_residual_identified(const Context& context) {
    const std::lock_guard lock(mutex_);
    if (!is_residual_identified_) {
      const Criterion criterion = whole_.criterion(request_.method);
      Problem problem(context, whole_, nullptr, criterion);
      const Identification found =
          identify(context, problem.engine(), whole_.parameters().space(), criterion.degrees);
      is_residual_identified_ = !has_loose_residual(unidentified_terms(
          whole_.parameters(), count_of(whole_.design().spec().terms), found.is_confounded));
    }
    return *is_residual_identified_;
  }

  const Model& whole_;
  Request request_;
  const Extras& extras_;
  Batch batch_;
  std::mutex mutex_;
  std::optional<bool> is_residual_identified_;  // in the whole; found when it is first needed
};

// `given` times the model's own. False if that leaves double precision.
bool multiply_weights(const DesignSpec& spec, const double* given, const std::vector<int32_t>& rows,
                      Vector& weights) {
  weights = ConstVectorView(given, spec.num_rows);
  if (spec.weights) weights.array() *= ConstVectorView(spec.weights, spec.num_rows).array();
  return std::ranges::all_of(rows, [&](int32_t row) { return std::isnormal(weights[row]); });
}

}  // namespace

Batch fit_many(const Context& context, const Model& model, const double* responses, const double* weights,
               Index count, const Request& request, const Extras& extras) {
  const DesignSpec& spec = model.design().spec();
  const Index n = spec.num_rows;
  Recorder recorder(model, count, request, extras);
  // Neighbouring responses often miss the same rows.
  std::vector<std::optional<Variant>> last(context.threads);
  for_each_fit(context, count, [&](const Context& own, Index j, int worker) {
    const double *y = responses + j * n, *given = weights ? weights + j * n : nullptr;
    if (!given && (ConstVectorView(y, n) * 0.0).sum() == 0) return recorder.fit(own, y, j);
    std::vector<int32_t> rows;
    rows.reserve(n);
    for (int32_t i = 0; i < n; ++i) {
      if (!std::isnan(y[i]) && (!given || given[i] > 0)) rows.push_back(i);
    }
    if (std::ranges::any_of(rows, [&](int32_t row) { return std::isinf(y[row]); }))
      return recorder.finish(j, Status::infinite, count_of(rows));
    if (!given) {
      if (!last[worker] || last[worker]->subset->rows() != rows)
        last[worker].emplace(own, model, spec, std::move(rows));
      return recorder.fit(own, *last[worker], y, j);
    }
    Vector product;
    if (!multiply_weights(spec, given, rows, product))
      return recorder.finish(j, Status::out_of_range, count_of(rows));
    if (count_of(rows) == n) return recorder.fit(own, Variant(own, model, product.data()), y, j);
    DesignSpec weighted = spec;
    weighted.weights = product.data();
    recorder.fit(own, Variant(own, model, weighted, std::move(rows)), y, j);
  });
  return std::move(recorder).batch();
}

Batch fit_resamples(const Context& context, const Model& model, const double* y, const int32_t* clusters,
                    int num_clusters, const Eigen::MatrixXi& draws, const Request& request) {
  const DesignSpec& spec = model.design().spec();
  std::vector<std::vector<int32_t>> rows_of(num_clusters);
  for (int32_t i = 0; i < spec.num_rows; ++i) rows_of.at(clusters[i]).push_back(i);
  std::vector<bool> nested;
  for (const TermSpec& term : spec.terms) {
    std::vector<int32_t> cluster_of(term.num_levels);
    for (Index i = 0; i < spec.num_rows; ++i) cluster_of[term.codes[i]] = clusters[i];
    bool is_nested = true;
    for (Index i = 0; i < spec.num_rows; ++i) is_nested &= cluster_of[term.codes[i]] == clusters[i];
    nested.push_back(is_nested);
  }
  const Extras extras{.ratio = true};
  Recorder recorder(model, draws.cols(), request, extras);
  for_each_fit(context, draws.cols(), [&](const Context& own, Index j, int) {
    std::vector<int32_t> rows, copy_of;
    for (int32_t copy = 0; copy < draws.rows(); ++copy) {
      const std::vector<int32_t>& drawn = rows_of.at(draws(copy, j));
      rows.insert(rows.end(), drawn.begin(), drawn.end());
      copy_of.resize(rows.size(), copy);
    }
    const Variant resample(own, model, spec, std::move(rows), copy_of, nested);
    recorder.fit(own, resample, y, j);
  });
  return std::move(recorder).batch();
}

}  // namespace lmmcore
