// The first order is in the header. For the second, with C_ab = tr(T R_ab),
//
//     F_ab = C_ab - the slope of t_a along b        the curvature = C_ab - e'L^-1 R_ab L^-T e / phi
//
// The slope of t comes from differences. So do the second derivatives of log|R| + tr(R^-1 H) and r'R^-1 r at
// a fixed H and fixed residuals r, which are C - tr((I - 2 H) B_a B_b) and 2 h_a'h_b - e'L^-1 R_ab L^-T e.
#include "engine/residual/solver.h"

namespace lmmcore {
namespace {

Matrix symmetric_part(const Matrix& square) { return (square + square.transpose()) / 2; }

// sums(rows[i], rows[j]) += part(i, j), in a square matrix of this order.
void scatter(const Matrix& part, const std::vector<Index>& rows, Index order, double* sums) {
  for (Index j = 0; j < part.cols(); ++j) {
    for (Index i = 0; i < part.rows(); ++i) sums[rows[j] * order + rows[i]] += part(i, j);
  }
}

void add_traces(RunPosterior& run, ResidualRoot& root, const BlockMatrix& omega, bool is_banded,
                double* traces) {
  bool lacks_log_det = true;
  run.for_each_hat_part(omega, root.rows(), is_banded, [&](const ColumnBlock& u, const ColumnBlock& y) {
    root.add_gradient(u, y, lacks_log_det, traces);
    lacks_log_det = false;
  });
}

// A step in each parameter that changes R by a small share. `information` is tr(B_a B_b).
Vector difference_steps(const Residual& residual, const Vector& theta, const Matrix& information,
                        double rows) {
  constexpr double kShare = 5e-5, kMostChange = 1e-2;  // of an average row, and of all together
  Vector steps(theta.size());
  for (Index a = 0; a < theta.size(); ++a) {
    const double size = std::sqrt(information(a, a));
    const bool is_scale = a >= residual.first_scale() && a < residual.first_exponent();
    const bool has_units = a < residual.first_scale() && residual.correlation().free_order > 0;
    steps[a] = std::min({kShare * (is_scale    ? theta[a]
                                   : has_units ? kInfinity
                                               : 1),
                         kShare * std::sqrt(rows) / size, kMostChange / size});
    if (!std::isfinite(steps[a])) steps[a] = kShare;
  }
  return steps;
}

// Beside a singular "us", t has few digits, but changes only as V does. So a step may be as long as R stays
// regular.
double longer_step(const Residual& residual, const Vector& theta, const Vector& direction, double step,
                   double wanted) {
  constexpr double kMostGrowth = 1e4, kMargin = 3;
  const auto is_regular = [&](double length) {
    const Vector moved = theta + length * direction;
    return residual.lifted(moved, 1, 0) == moved;
  };
  for (wanted = std::min(wanted, kMostGrowth * step); wanted > step; wanted /= 2) {
    if (is_regular(kMargin * wanted) && is_regular(-kMargin * wanted)) return wanted;
  }
  return step;
}

// To second order, for a step of this length. At an upper bound it uses only the lower side.
template <class Function>
Matrix slope_of(Function function, const Vector& theta, const Vector& direction, double length,
                bool has_room) {
  const auto at = [&](double steps) -> Matrix { return function(theta + steps * length * direction); };
  if (has_room) return (at(1) - at(-1)) / (2 * length);
  return (3 * at(0) - 4 * at(-1) + at(-2)) / (2 * length);
}

}  // namespace

// Where "us" is nearly singular, sums along its entries would cancel in those along well-scaled directions.
Matrix ResidualHenderson::choose_basis(Matrix directions) {
  const Index count = rows_.residual.correlation().size(), size = directions.rows();
  basis_.setIdentity(size, size);
  if (rows_.residual.correlation().free_order == 0 || directions.cols() != size) return directions;
  for (Index first = 0; first < rows_.residual.first_scale(); first += count) {
    const auto own = directions.middleRows(first, count);
    if (!own.leftCols(first).isZero(0) || !own.rightCols(size - first - count).isZero(0)) continue;
    basis_.block(first, first, count, count) = own.middleCols(first, count);
    directions.block(first, first, count, count).setIdentity();
  }
  return directions;
}

Index ResidualHenderson::num_singular_parameters() const {
  const Index count = rows_.residual.correlation().free_order > 0 ? rows_.residual.first_scale() : 0;
  return theta_.head(count) == given_theta_.head(count) ? 0 : count;
}

Derivatives ResidualHenderson::first_order(const Directions& of_effects, Detail detail, Matrix& squares) {
  const Derivatives inner = inner_.differentiate(of_effects, detail);
  const Vector coefficients = inner_.coefficients();
  const Index count = theta_.size(), k = products_.layout.leaf_size(), order = products_.layout.order();
  Index size = 0;
  const auto place = [&](Index numbers) { return (size += numbers) - numbers; };
  const Index at_trace = place(count), at_quadratic = place(count), at_squares = place(count * count),
              at_shrunk = place(count * count), at_leaf = place(k * k * count),
              at_reduced = place(order * count);
  const Vector sums =
      sum_runs(theta_, true, 2 * count, size, [&](RunPosterior& run, ResidualRoot& root, double* sum) {
        add_traces(run, root, inner_.omega(), is_banded(), sum + at_trace);
        const std::vector<Index>& own = root.parameters();
        const Index width = count_of(own);
        // The columns h, and then e.
        const ColumnBlock all = run.take(0, width + 1), h = all.part(0, width);
        run.residuals(coefficients.data(), true, all[width]);
        root.apply(ResidualMap::whiten, all.part(width, 1));
        root.move(all[width], h);
        const Matrix products = run.products(h, all);
        scatter(products.leftCols(width), own, count, sum + at_squares);
        root.apply(ResidualMap::whiten_transposed, all);
        const Matrix of_levels = run.level_sums(all), of_h = of_levels.leftCols(width),
                     scores = run.level_scores(of_h);
        scatter(run.shrunk_products(of_h), own, count, sum + at_shrunk);
        run.add_reduced(h, of_h, own.data(), count, sum + at_reduced);
        const ConstMatrixView u(of_levels.col(width).data(), k, of_levels.rows() / k);
        for (Index j = 0; j < width; ++j) {
          sum[at_quadratic + own[j]] += products(j, width);
          MatrixView(sum + at_leaf + own[j] * k * k, k, k) +=
              ConstMatrixView(scores.col(j).data(), k, u.cols()).lazyProduct(u.transpose());
        }
      });

  const double variance = residual_variance();
  const Index before = inner.trace.size(), m = before + count;
  const Henderson::Explained explained =
      inner_.explain(ConstMatrixView(sums.data() + at_reduced, count, order));
  squares = ConstMatrixView(sums.data() + at_squares, count, count);
  Derivatives d{Vector(m), Vector(m), Matrix(m, m), Matrix::Zero(m, m), inner.profiled};
  d.is_complete = inner.is_complete;
  d.slopes = of_model(inner.slopes);
  d.curvature = Matrix::Zero(m, m);
  d.coefficient_slopes.resize(inner.coefficient_slopes.rows(), m);
  d.trace << inner.trace, sums.segment(at_trace, count);
  d.quadratic << inner.quadratic, sums.segment(at_quadratic, count) / variance;
  Matrix across = inner_.across_directions(explained);
  across.leftCols(of_effects[0].cols()) +=
      ConstMatrixView(sums.data() + at_leaf, k * k, count).transpose().lazyProduct(of_effects[0]);
  d.moved.topLeftCorner(before, before) = inner.moved;
  d.moved.bottomLeftCorner(count, before) = across / variance;
  d.moved.bottomRightCorner(count, count) =
      (squares - ConstMatrixView(sums.data() + at_shrunk, count, count) - explained.squares) / variance;
  dense::mirror_lower(d.moved);
  d.coefficient_slopes.leftCols(before) = inner.coefficient_slopes;
  d.coefficient_slopes.rightCols(count) = explained.coefficients.bottomRows(d.coefficient_slopes.rows());
  if (turned_) d.coefficient_slopes = Matrix(turned_->turn.lazyProduct(d.coefficient_slopes));
  if (inner.products.size() > 0) d.products.topLeftCorner(before, before) = inner.products;
  // Beside other rows, the blocks between the other factors' levels are not all at hand.
  if (other_rows_.size() > 0)
    d.is_complete.resize(std::min<Index>(of_effects[0].cols(), count_of(d.is_complete)));
  d.is_complete.resize(m, false);
  return d;
}

Matrix ResidualHenderson::held_gradients(const Vector& theta) {
  const Vector coefficients = inner_.coefficients();
  const Index count = theta.size();
  return sum_runs(theta, true, 2, 2 * count,
                  [&](RunPosterior& run, ResidualRoot& root, double* sum) {
                    add_traces(run, root, inner_.omega(), is_banded(), sum);
                    const ColumnBlock r = run.take(0, 1);
                    run.residuals(coefficients.data(), true, r.data);
                    root.add_gradient(r, r, false, sum + count);
                  })
      .reshaped(count, 2);
}

Matrix ResidualHenderson::information() {
  const Index count = theta_.size();
  return sum_runs(theta_, true, 2 * count, count * count,
                  [&](RunPosterior&, ResidualRoot& root, double* sum) {
                    scatter(root.information(), root.parameters(), count, sum);
                  })
      .reshaped(count, count);
}

// B_a B_b is no band, so this needs H between all rows of a group.
Matrix ResidualHenderson::hat_products() {
  if (!rows_.equations.holds_groups) {
    const ResidualEquations wider(context_, rows_.design, ResidualEquations::Reach::group);
    ResidualHenderson other(context_, {design(), wider, rows_.residual, 0}, y_, criterion_);
    other.covariances_ = covariances_;
    other.other_rows_ = other_rows_;
    other.basis_ = basis_;
    if (other.evaluate_at(theta_) == kInfinity) throw OverflowError();
    other.inner_.find_omega();
    return other.hat_products();
  }
  const Index count = theta_.size();
  const Index columns = rows_.design.dense_fixed().width() + std::lround(rows_.equations.group_columns) + 1;
  const Vector sums = sum_runs(
      theta_, true, 2 * count * columns, count * count,
      [&](RunPosterior& run, ResidualRoot& root, double* sum) {
        const Index width = count_of(root.parameters());
        const ColumnBlock pair = run.take(0, 2), left = run.take(1, width), right = run.take(2, width);
        run.for_each_hat_part(inner_.omega(), root.rows(), is_diagonal(),
                              [&](const ColumnBlock& u, const ColumnBlock& y) {
                                for (Index j = 0; j < u.width; ++j) {
                                  std::copy_n(u[j], run.span().count, pair[0]);
                                  std::copy_n(y[j], run.span().count, pair[1]);
                                  root.apply(ResidualMap::whiten, pair);
                                  root.move(pair[0], left);
                                  root.move(pair[1], right);
                                  scatter(run.products(left, right), root.parameters(), count, sum);
                                }
                              });
      });
  return symmetric_part(sums.reshaped(count, count));
}

void ResidualHenderson::add_second_order(const Directions& of_effects, Detail detail, const Matrix& squares,
                                         Derivatives& d) {
  // Up to this work for an iteration, a wider pattern costs little too.
  constexpr double kSmallWork = 1e7;
  const Residual& residual = rows_.residual;
  const Vector theta = theta_;
  const Index num_singular = num_singular_parameters(), count = theta.size(), m = d.trace.size(),
              before = m - count;
  const Matrix moves = information();
  Vector steps = difference_steps(residual, theta, moves, static_cast<double>(rows_.design.num_rows()));
  const auto slope_along = [&](Index b, auto function) {
    return slope_of(function, theta, basis_.col(b), steps[b], theta[b] + steps[b] <= residual.upper(b));
  };

  Matrix traces = Matrix::Zero(count, count), quadratics = traces;  // C, and its counterpart in e
  const bool is_complete = residual.is_linear() || rows_.equations.holds_groups || detail == Detail::exact ||
                           work(0).iteration <= kSmallWork;
  if (!residual.is_linear()) {
    for (Index b = 0; b < count; ++b) {
      const Matrix slopes = slope_along(b, [&](const Vector& moved) { return held_gradients(moved); });
      traces.col(b) = slopes.col(0);
      quadratics.col(b) = (2 * squares.col(b) - slopes.col(1)) / residual_variance();
    }
    if (is_complete) traces += moves - 2 * hat_products();
  }
  if (before > 0)
    d.products.topLeftCorner(before, before) = inner_.differentiate(of_effects, Detail::exact).products;

  constexpr double kShareOfV = 2e-4;
  for (Index b = 0; b < num_singular; ++b) {
    const double size =
        std::sqrt(std::abs(d.moved(before + b, before + b)) / static_cast<double>(rows_.design.num_rows()));
    steps[b] = longer_step(residual, theta, basis_.col(b), steps[b], kShareOfV / size);
  }
  Matrix slopes(m, count);
  for (Index b = 0; b < count; ++b) {
    slopes.col(b) = slope_along(b, [&](const Vector& moved) {
      if (evaluate_at(moved) == kInfinity) throw OverflowError();
      Vector trace(m);
      trace.head(before) = inner_.differentiate(of_effects, Detail::none).trace;
      trace.tail(count) = held_gradients(moved).col(0);
      return trace;
    });
  }
  if (!is_complete) traces = d.moved.bottomRightCorner(count, count) + slopes.bottomRows(count);
  d.products.bottomLeftCorner(count, before) = -slopes.topRows(before).transpose();
  d.products.bottomRightCorner(count, count) = symmetric_part(traces - slopes.bottomRows(count));
  dense::mirror_lower(d.products);
  d.curvature.bottomRightCorner(count, count) = symmetric_part(traces - quadratics);
  d.is_complete.assign(m, true);
  d.is_differenced = true;
  d.is_only_observed = !is_complete;
}

// At a variance of zero they are extrapolated from two points where the differences still have digits.
void ResidualHenderson::complete(const Directions& of_effects, Detail detail, Matrix squares,
                                 Derivatives& d) {
  constexpr double kDifferencedShare = 1e-3;
  const Vector present = theta_, step = lifted(kDifferencedShare) - given_theta_;
  const double noise = noise_;
  if (step.isZero(0)) {
    add_second_order(of_effects, detail, squares, d);
  } else {
    Derivatives far = d;
    for (const auto& [length, own] : {std::pair(2.0, &far), std::pair(1.0, &d)}) {
      if (evaluate_at(given_theta_ + length * step) == kInfinity) throw OverflowError();
      first_order(of_effects, Detail::none, squares);
      add_second_order(of_effects, detail, squares, *own);
    }
    d.products += d.products - far.products;
    d.curvature += d.curvature - far.curvature;
  }
  evaluate_at(present);
  noise_ = noise;
}

// Along the null space of "us", t is a difference of terms as large as R^-2. So it is taken from a larger
// share than the criterion is, while it is nearly linear over that.
std::optional<Derivatives> ResidualHenderson::extrapolated_slopes(const Directions& of_effects) {
  constexpr double kShares[] = {1e-4, 3e-6}, kMostChange = 3e-3;
  if (num_singular_parameters() == 0) return std::nullopt;
  const Vector present = theta_;
  const double noise = noise_;
  std::optional<Derivatives> found;
  for (int i = 0; i < std::ssize(kShares) && !found; ++i) {
    const Vector step = lifted(kShares[i]) - given_theta_;
    const auto at = [&](double length) {
      if (evaluate_at(given_theta_ + length * step) == kInfinity) throw OverflowError();
      Matrix squares;
      return first_order(of_effects, Detail::none, squares);
    };
    const Derivatives far = at(2);
    Derivatives near = at(1);
    if ((near.trace - far.trace).norm() > kMostChange * near.trace.norm()) continue;
    near.trace += near.trace - far.trace;
    near.quadratic += near.quadratic - far.quadratic;
    found = std::move(near);
  }
  evaluate_at(present);
  noise_ = noise;
  return found;
}

Derivatives ResidualHenderson::differentiate(const Directions& directions, Detail detail) {
  const Directions of_effects = of_equations(directions, Matrix(1, 0));
  if (theta_.size() == 0) {
    Derivatives d = inner_.differentiate(of_effects, detail);
    d.slopes = of_model(std::move(d.slopes));
    if (turned_) d.coefficient_slopes = Matrix(turned_->turn.lazyProduct(d.coefficient_slopes));
    return d;
  }
  const Matrix own = choose_basis(directions.back());
  const std::optional<Derivatives> slopes = extrapolated_slopes(of_effects);
  Matrix squares;
  Derivatives d = first_order(of_effects, detail == Detail::rough ? detail : Detail::none, squares);
  if (slopes) std::tie(d.trace, d.quadratic) = std::tie(slopes->trace, slopes->quadratic);
  if (detail >= Detail::observed) complete(of_effects, detail, std::move(squares), d);

  // From the basis to the directions.
  const Index before = d.trace.size() - own.rows();
  Matrix map = Matrix::Identity(d.trace.size(), before + own.cols());
  map.bottomRightCorner(own.rows(), own.cols()) = own;
  for (Vector* vector : {&d.trace, &d.quadratic}) *vector = map.transpose() * *vector;
  Matrix half(map.rows(), map.cols());
  for (Matrix* matrix : {&d.moved, &d.products, &d.curvature}) {
    dense::transpose_times(context_, *matrix, map, half.data());
    matrix->resize(map.cols(), map.cols());
    dense::transpose_times(context_, map, half, matrix->data());
  }
  d.coefficient_slopes = Matrix(d.coefficient_slopes.lazyProduct(map));
  d.is_complete.resize(map.cols(), detail >= Detail::observed);
  return d;
}

}  // namespace lmmcore
