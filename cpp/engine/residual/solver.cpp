// The criterion, and the passes over the rows.
#include "engine/residual/solver.h"

#include <atomic>

namespace lmmcore {
namespace {

// R must be regular, so a variance of zero is replaced by this share of the least other one. Less would leave
// the score no digits.
constexpr double kLeastShare = 1e-7;

double largest_variance(const Covariances& covariances) {
  double largest = 0;
  for (const Matrix& covariance : covariances) largest = std::max(largest, covariance.diagonal().maxCoeff());
  return largest;
}

}  // namespace

ResidualHenderson::ResidualHenderson(const Context& context, const Rows& rows, const PilotedResponse& y,
                                     const Criterion& criterion)
    : context_(context),
      rows_(rows),
      y_(y),
      given_pilot_(y.pilot),
      criterion_(criterion),
      products_(rows.equations.layout, 1),
      response_{Buffer<double>(products_.layout.leaf_size() * products_.layout.stride()), {}},
      inner_(context, products_, response_, criterion) {}

// The exact F takes two evaluations with derivatives for each of the residuals' parameters, and more passes.
Work ResidualHenderson::work_for(const Rows& rows, int num_directions) {
  constexpr Index kMostInRun = 100;
  const Layout& layout = rows.equations.layout;
  const Index num_own = std::min<Index>(rows.residual.size(), num_directions);
  const Work inner = Henderson::work_for(layout, num_directions - static_cast<int>(num_own));
  if (rows.residual.size() == 0) return inner;
  const double refill = pass_work(rows.design, rows.equations, rows.residual, 1) + 10 * layout.link_work,
               pass =
                   pass_work(rows.design, rows.equations, rows.residual, 2 * std::min(num_own, kMostInRun)) +
                   20 * layout.link_work;
  const double iteration = inner.iteration + refill + pass;
  return {iteration, inner.products + static_cast<double>(num_own) * (2 * iteration + pass) + iteration};
}

std::vector<Matrix> ResidualHenderson::of_equations(std::vector<Matrix> by_factor,
                                                    const Matrix& empty_leaf) const {
  by_factor.insert(by_factor.begin(), rows_.num_added, empty_leaf);
  by_factor.resize(rows_.design.factors().size());
  return by_factor;
}

std::vector<Matrix> ResidualHenderson::of_model(std::vector<Matrix> by_factor) const {
  by_factor.erase(by_factor.begin(), by_factor.begin() + rows_.num_added);
  return by_factor;
}

Vector ResidualHenderson::take_covariances(const Covariances& covariances) {
  has_value_ = false;
  covariances_ = of_equations(covariances, Matrix::Zero(1, 1));
  given_theta_ = rows_.residual.size() > 0 ? Vector(covariances.back().col(0)) : Vector();
  return lifted(kLeastShare);
}

Vector ResidualHenderson::lifted(double share) const {
  return rows_.residual.lifted(given_theta_, share, largest_variance(covariances_));
}

// A factor that is not the leaf cancels the other columns by the ratio of its variance to the residuals'.
// Where it spans all rows, residuals below a tiny share of it make no difference, so they are raised to it.
double ResidualHenderson::widening() const {
  // The bias in the criterion and its rounding error are then about equal, and both grow with the rows.
  constexpr double kSpannedShare = 1e-6;
  double multiple = 1;
  if (rows_.equations.has_leaf || rows_.residual.size() > 0) return multiple;
  for (int f = 1; f < count_of(covariances_); ++f) {
    // The trace is about the mean variance of a row, which is more.
    if (kSpannedShare * covariances_[f].trace() > multiple)
      multiple = std::max(multiple, kSpannedShare * spanned_variance(context_, rows_.design, products_.layout,
                                                                     f, covariances_[f]));
  }
  return multiple;
}

bool ResidualHenderson::fill(const Vector& theta) {
  const double wanted = widening();
  if (!determinant_ || theta != theta_ || wanted != widening_) {
    determinant_.reset();
    const Residual::At at(rows_.residual, theta_ = theta, false);
    determinant_ = refill(context_, design(), rows_.equations, at, y_, products_, response_);
    inner_.set_variance_unit(rows_.residual.usual_variance(theta));
    if ((widening_ = wanted) > 1) {
      widen_residuals(widening_, products_, response_);
      determinant_->log_det += static_cast<double>(rows_.design.num_rows()) * std::log(widening_);
    }
  }
  return std::isfinite(determinant_->log_det);
}

double ResidualHenderson::evaluate_at(const Vector& theta) {
  constexpr int kMostTurns = 3;
  constexpr double kShortSum = 16;
  turn_back();
  inner_.set_other_rows(other_rows_);
  const int most_turns = other_rows_.size() > 0 ? 0 : kMostTurns;  // other rows cannot be turned
  double value = kInfinity;
  for (int turns = 0; (has_value_ = fill(theta)); ++turns) {
    value = inner_.evaluate(covariances_);
    if (turns == most_turns || !has_lost_digits(value)) break;
    if (!turn()) turns = most_turns - 1;
  }
  if (!has_value_) return kInfinity;
  if (turned_ && criterion_.restricted) value -= 2 * turned_->turn.diagonal().array().log().sum();
  noise_ = inner_.noise() + 4 * kEpsilon * (std::abs(determinant_->log_det) + determinant_->cancelled);
  // r2 is then a tiny difference of two sums over all rows, whose own errors grow with their length.
  if (widening_ > 1)
    noise_ *= std::max(1.0, std::sqrt(static_cast<double>(rows_.design.num_rows())) / kShortSum);
  return value + determinant_->log_det;
}

// At a variance of zero the criterion is extrapolated from three nearby points. If V is singular there, they
// lie on a logarithm or a pole.
double ResidualHenderson::evaluate(const Covariances& covariances) {
  constexpr double kMostBend = 0.05;
  const Vector theta = take_covariances(covariances), step = theta - given_theta_;
  if (step.isZero(0)) return evaluate_at(theta);
  const double third = evaluate_at(theta + 2 * step), second = evaluate_at(theta + step),
               first = evaluate_at(theta);
  noise_ = 7 * (noise_ + kEpsilon * std::sqrt(static_cast<double>(rows_.design.num_rows())) / kLeastShare);
  return std::abs(first - 2 * second + third) < kMostBend ? 3 * (first - second) + third : kInfinity;
}

Gram ResidualHenderson::gram(const Covariances& covariances) {
  turn_back();
  if (!fill(take_covariances(covariances))) return {{}, {}, kInfinity, 0};
  Gram result = inner_.gram(covariances_);
  result.log_det += determinant_->log_det;
  result.cancelled += determinant_->cancelled;
  return result;
}

// The residuals' parameters are held too, so its criterion lacks a constant.
std::unique_ptr<Solver> ResidualHenderson::restricted_to(const std::vector<int>& factors,
                                                         Covariances covariances) {
  if (!fill(take_covariances(covariances))) return nullptr;
  std::vector<int> own = factors;
  for (int& factor : own) factor += rows_.num_added;
  return inner_.restricted_to(own, covariances_);
}

Vector ResidualHenderson::sum_runs(const Vector& theta, bool with_slopes, Index num_more, Index size,
                                   const Body& body) {
  Residual::At at(rows_.residual, theta, with_slopes);
  if (with_slopes && basis_.size() > 0) at.set_basis(basis_);
  const auto [values, vectors] = dense::spectrum(covariances_[0]);
  const Matrix leaf_root = vectors * values.cwiseMax(0).cwiseSqrt().asDiagonal();
  std::vector<std::optional<RunPosterior>> posteriors(context_.threads);
  std::vector<std::unique_ptr<ResidualRoot>> roots(context_.threads);
  std::atomic<bool> has_failed = false;
  const double work =
      pass_work(rows_.design, rows_.equations, rows_.residual, num_more) + 20 * products_.layout.link_work;
  const Vector sums = sum_over(
      context_, rows_.equations.runs.num_runs(), work, size, [&](Index run, int worker, double* sum) {
        if (!roots[worker]) {
          roots[worker] = ResidualRoot::make({context_, rows_.design.spec().residual, at, with_slopes});
          posteriors[worker].emplace(context_, design(), rows_.equations, products_, y_, leaf_root);
        }
        posteriors[worker]->load(static_cast<int>(run));
        if (!roots[worker]->load(posteriors[worker]->span())) return void(has_failed = true);
        body(*posteriors[worker], *roots[worker], sum);
      });
  if (has_failed) throw OverflowError();
  return sums;
}

// P m is R^-1 times the residuals of Henderson's equations for the response m.
void ResidualHenderson::project(MatrixView columns) {
  constexpr Index kColumnsAtOnce = 32;
  const RootWeights& weights = rows_.design.weights();
  const Index order = products_.layout.order();
  for (Index first = 0; first < columns.cols(); first += kColumnsAtOnce) {
    const Index width = std::min(kColumnsAtOnce, columns.cols() - first);
    const std::vector<Index> places = count_up_to(width);
    // Leaves the weighted columns in area 0, and R^-1 times them in area 1.
    const auto load = [&](RunPosterior& run, ResidualRoot& root) {
      const ColumnBlock given = run.take(0, width), solved = run.take(1, width);
      for (Index j = 0; j < width; ++j) run.span().load(&columns(0, first + j), given[j]);
      weights.apply(run.span(), given.data, given.ld, width, solved.data);
      for (Index j = 0; j < width; ++j) std::copy_n(given[j], run.span().count, solved[j]);
      root.solve(solved);
      return std::pair(given, solved);
    };
    const Vector reduced = sum_runs(
        theta_, false, width, width * order, [&](RunPosterior& run, ResidualRoot& root, double* sum) {
          const ColumnBlock solved = load(run, root).second;
          run.add_reduced(solved, run.level_sums(solved), places.data(), width, sum);
        });
    const Matrix coefficients =
        inner_.explain(ConstMatrixView(reduced.data(), width, order) / widening_).coefficients;
    sum_runs(theta_, false, 2 * width, 0, [&](RunPosterior& run, ResidualRoot& root, double*) {
      const auto [given, result] = load(run, root);
      const Matrix effects = -run.shrunk(run.level_sums(result));
      for (Index j = 0; j < width; ++j) {
        run.residuals(coefficients.col(j).data(), false, result[j]);
        run.add_leaf_effects(effects.col(j).data(), result[j]);
        VectorView(result[j], run.span().count) += VectorView(given[j], run.span().count);
      }
      root.solve(result);
      weights.apply(run.span(), result.data, result.ld, width, given.data);
      for (Index j = 0; j < width; ++j) run.span().store(result[j], &columns(0, first + j));
    });
  }
  if (widening_ > 1) columns /= widening_;
}

// P = R^-1 - R^-1 H R^-1. Where R^-1 is tridiagonal, the diagonal of that needs H up to two rows apart.
Vector ResidualHenderson::projection_diagonal() {
  constexpr int kBand = 2;
  const RootWeights& weights = rows_.design.weights();
  Vector diagonal(rows_.design.num_rows());
  inner_.find_omega();
  sum_runs(theta_, false, 4 * kBand + 2, 0, [&](RunPosterior& run, ResidualRoot& root, double*) {
    const Span& span = run.span();
    const ColumnBlock pair = run.take(0, 2);
    VectorView own(run.take(1, 1).data, span.count), left(pair[0], span.count), right(pair[1], span.count);
    root.precisions(own.data());
    const auto subtract = [&](const ColumnBlock& u, const ColumnBlock& y) {
      for (Index j = 0; j < u.width; ++j) {
        std::copy_n(u[j], span.count, pair[0]);
        std::copy_n(y[j], span.count, pair[1]);
        root.solve(pair);
        own -= left.cwiseProduct(right) / widening_;
      }
    };
    run.for_each_hat_part(inner_.omega(), root.rows(), is_banded(), subtract, kBand);
    for (Index i = 0; i < span.count; ++i) {
      const Index row = span.row(i);
      diagonal[row] = weights[row] * weights[row] * own[i] / widening_;
    }
  });
  return diagonal;
}

}  // namespace lmmcore
