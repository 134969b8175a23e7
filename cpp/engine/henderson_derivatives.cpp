// The score and the average information, from a selected inverse and one solve per direction.
#include <cmath>

#include "engine/henderson.h"

namespace lmmcore {
namespace {

// A multiply-add on a link takes about as long as this many in a dense kernel.
constexpr double kLinkCost = 20;
// F is found densely unless that takes this many times the work of differencing.
constexpr double kPreferDense = 2;
// The rough F takes the fourth power of a factor's effects.
constexpr int kWidestRough = 10;

double differencing_work(double iteration, int num_directions) { return 2.5 * num_directions * iteration; }

}  // namespace

Work Henderson::work_for(const Layout& layout, int num_directions) {
  constexpr double kAlwaysAffordable = 1e9;
  const double iteration = Leaf::work_for(layout, std::min(num_directions, 2 * layout.leaf_size())) +
                           2 * kLinkCost * layout.link_work + 3 * layout.pattern.work;
  const double dense = dense_products_work(layout),
               differenced = differencing_work(iteration, num_directions);
  return {iteration, dense <= std::max(kPreferDense * differenced, kAlwaysAffordable) ? dense : differenced};
}

Henderson::Sums Henderson::sum_levels(const Matrix& leaf_directions, Matrix* dense_inverse,
                                      const Directions* for_rough) {
  invert(limit());
  Sums sums;
  const Matrix blocks = layout_.num_random > 0 ? diagonal_blocks_of_product(scaled_, inverse_) : Matrix();
  if (for_rough) sums.rough_products = rough_products(*for_rough, blocks);
  if (dense_inverse && layout_.pattern.tail == 0) {
    *dense_inverse = inverse_.corner(0);
  } else if (dense_inverse) {
    dense_inverse->setIdentity(layout_.order(), layout_.order());
    cholesky_.solve(context_, *dense_inverse, limit());
  }
  form_omega();
  Leaf::Sums leaf = leaf_.differentiate(coefficients(), inverse_, leaf_directions, for_rough != nullptr);
  if (for_rough) {
    sums.rough_products.topLeftCorner(leaf_directions.cols(), leaf_directions.cols()) =
        products_from(leaf.block_squares, leaf_directions, leaf_directions);
  }
  sums.traces.push_back(std::move(leaf.traces));
  sums.squares.push_back(std::move(leaf.squares));
  sums.leaf_moved = std::move(leaf.moved);
  sums.reduced_moved = std::move(leaf.reduced);
  const Matrix weighted = priors_.times(spherical());
  for (int f = 1; f < count_of(layout_.factors); ++f) {
    const int k = layout_.factors[f].size;
    Matrix& squares = sums.squares.emplace_back(Matrix::Zero(k, k));
    Matrix& traces = sums.traces.emplace_back(Matrix::Zero(k, k));
    for (const int column : layout_.factors[f].first_column) {
      traces += blocks.block(0, column, k, k);
      squares.noalias() +=
          spherical().middleCols(column, k).transpose().lazyProduct(weighted.middleCols(column, k));
    }
    if (!layout_.factors[f].prior) continue;
    // Only the sums over all levels are symmetric.
    for (Matrix* sum : {&traces, &squares}) *sum = Matrix((*sum + sum->transpose()) / 2);
  }
  return sums;
}

Directions Henderson::scaled_directions(Directions directions) const {
  for (int f = 1; f < count_of(directions); ++f) {
    const Matrix& inverse = lambda_inverse_[f];
    for (Index a = 0; a < directions[f].cols(); ++a) {
      MatrixView direction(&directions[f](0, a), inverse.rows(), inverse.rows());
      direction = inverse * direction * inverse.transpose();
    }
  }
  return directions;
}

Derivatives Henderson::differentiate(const Directions& directions, Detail detail) {
  const Directions scaled = scaled_directions(directions);
  Index m = 0;
  for (const Matrix& of_factor : directions) m += of_factor.cols();
  const bool has_rough = !layout_.has_priors() &&
                         std::all_of(layout_.factors.begin(), layout_.factors.end(),
                                     [](const Layout::Block& factor) { return factor.size <= kWidestRough; });
  const bool rough = detail == Detail::rough && has_rough;
  // The rough F is exact among the factors in the tail, so only the leaf's directions need differences.
  bool is_tail_known = detail >= Detail::observed && has_rough && layout_.num_random > 0;
  for (int f = 1; f < count_of(scaled); ++f) is_tail_known = is_tail_known && is_in_tail(f);
  std::optional<double> step = detail == Detail::observed ? short_step() : std::nullopt;
  const auto is_dense_cheaper = [&] {
    const Work own = work(static_cast<int>(m));
    const auto num_differences = static_cast<double>(is_tail_known ? directions[0].cols() : m);
    return own.products == dense_products_work(layout_) &&
           (!step || own.products <= num_differences * own.iteration);
  };
  const bool densely = detail >= Detail::observed && is_dense_cheaper();
  is_tail_known = is_tail_known && !densely;
  Matrix dense_inverse;
  Sums sums = sum_levels(directions[0], densely && layout_.num_random > 0 ? &dense_inverse : nullptr,
                         rough || is_tail_known ? &scaled : nullptr);

  const double variance = residual_variance();
  const Index num_leaf = directions[0].cols(), num_others = m - num_leaf;
  Derivatives result{Vector(m), Vector(m), Matrix(m, m), Matrix(), criterion_.profiled()};
  // A row for each direction of the other factors: x with Z E u = W Lambda x.
  Matrix others = Matrix::Zero(num_others, layout_.order());
  const Matrix& v = spherical();
  for (Index f = 0, first = 0; f < count_of(scaled); first += scaled[f++].cols()) {
    const Index count = scaled[f].cols(), k = layout_.factors[f].size;
    Matrix& slope = result.slopes.emplace_back(sums.traces[f] - sums.squares[f] / variance);
    if (f > 0) slope = lambda_inverse_[f].transpose() * slope * lambda_inverse_[f];
    result.trace.segment(first, count) = scaled[f].transpose().lazyProduct(sums.traces[f].reshaped());
    result.quadratic.segment(first, count) =
        scaled[f].transpose().lazyProduct(sums.squares[f].reshaped()) / variance;
    for (const int column : layout_.factors[f].first_column) {
      for (Index u = 0; u < k; ++u) {
        for (Index a = 0; a < count; ++a) {
          double sum = 0;
          for (Index w = 0; w < k; ++w) sum += v(0, column + w) * scaled[f](u * k + w, a);
          others(first - num_leaf + a, column + u) = sum;
        }
      }
    }
  }

  // With g = Lambda'W'V1^-1 h, h_a'P h_b is h_a'V1^-1 h_b - g_a'Sigma g_b, which is g_a'Sigma J x_b.
  scale_columns(sums.reduced_moved, lambda_);
  Matrix solved(m, layout_.order());
  solved.topRows(num_leaf) = sums.reduced_moved;
  if (num_others > 0) solved.bottomRows(num_others) = scaled_.multiply(context_, others);
  others = priors_.times(std::move(others));
  cholesky_.solve(context_, solved, layout_.order());
  Matrix explained(num_leaf, num_leaf), lower(num_others, m);
  dense::times_transpose(context_, solved.topRows(num_leaf), sums.reduced_moved, explained.data());
  dense::times_transpose(context_, others, solved, lower.data());
  result.moved.topLeftCorner(num_leaf, num_leaf) = (sums.leaf_moved - explained) / variance;
  result.moved.bottomRows(num_others) = lower / variance;
  dense::mirror_lower(result.moved);
  result.coefficient_slopes = solved.rightCols(layout_.num_fixed()).transpose();
  couplings_ = std::move(solved);
  couplings_.topRows(num_leaf) = -sums.reduced_moved;
  couplings_.bottomRows(num_others) = others;

  if (detail >= Detail::observed) {
    result.products =
        densely ? dense_products(scaled, dense_inverse)
                : differenced_products(directions, unscaled(sums.traces), sums.rough_products, step);
    result.is_only_observed = step && !densely;
    result.is_differenced = !densely;
  } else if (rough) {
    result.products = std::move(sums.rough_products);
    // Between the leaf's levels F lacks a share of about order / levels, and Q is off by 1 / sqrt(levels).
    const bool is_leaf_complete =
        layout_.num_random == 0 && layout_.order() < std::sqrt(layout_.factors[0].num_levels);
    for (int f = 0; f < count_of(scaled); ++f)
      result.is_complete.insert(result.is_complete.end(), scaled[f].cols(),
                                f == 0 ? is_leaf_complete : is_in_tail(f));
  }
  return result;
}

std::vector<Matrix> Henderson::unscaled(std::vector<Matrix> traces) const {
  for (int f = 1; f < count_of(traces); ++f)
    traces[f] = lambda_inverse_[f].transpose() * traces[f] * lambda_inverse_[f];
  return traces;
}

// By factor: the sum of the diagonal blocks of T.
std::vector<Matrix> Henderson::traces_at(const Covariances& covariances) {
  if (evaluate(covariances) == kInfinity) throw OverflowError();
  return unscaled(sum_levels(Matrix(), nullptr).traces);
}

// A difference to first order is best at the square root of the traces' relative rounding error, and is then
// off by about as much. It is taken where evaluations are dear, and that leaves six digits.
std::optional<double> Henderson::short_step() const {
  constexpr double kDearWork = 3e8, kLongestStep = 1e-6, kShortestStep = 1e-7;
  if (work(0).iteration < kDearWork || layout_.has_priors()) return std::nullopt;
  const double step = std::max(std::sqrt(noise_ / std::max(layout_.factors[0].num_levels, 1)), kShortestStep);
  return step <= kLongestStep ? std::optional(step) : std::nullopt;
}

// F_ab = -d t_a / d theta_b. A direction is split into two positive ones, which never leave the cone,
// and each is differenced on one side to second order. The relative error is about 1e-8.
Matrix Henderson::differenced_products(const Directions& directions, std::vector<Matrix> at_base,
                                       const Matrix& known, std::optional<double> short_step) {
  constexpr double kLongStep = 5e-5;
  const double usual_step = short_step.value_or(kLongStep);
  const Covariances base = covariances_;
  Index m = 0;
  for (const Matrix& of_factor : directions) m += of_factor.cols();
  const auto slope_along = [&](int f, const Matrix& positive, double step) {
    const auto traces_after = [&](double length) {
      Covariances moved = base;
      moved[f] += length * positive;
      return traces_at(moved);
    };
    std::vector<Matrix> near = traces_after(step);
    // Uneven levels make t change faster than the mean level size suggests.
    const double change = 1 - near[f].cwiseProduct(positive).sum() / at_base[f].cwiseProduct(positive).sum();
    if (change > 3 * usual_step && change < 1) near = traces_after(step *= usual_step / change);
    const std::vector<Matrix> far = short_step ? std::vector<Matrix>() : traces_after(2 * step);
    Vector slope(m);
    for (Index g = 0, first = 0; g < count_of(base); first += directions[g++].cols()) {
      Matrix difference = (near[g] - at_base[g]) / step;
      if (!short_step) difference = 2 * difference - (far[g] - at_base[g]) / (2 * step);
      slope.segment(first, directions[g].cols()) = directions[g].transpose() * difference.reshaped();
    }
    return slope;
  };

  Matrix products = Matrix::Zero(m, m);
  for (int f = 0, b = 0; f < (known.size() > 0 ? 1 : count_of(base)); ++f) {
    const Index k = base[f].rows();
    const auto [variances, axes] = dense::spectrum(base[f]);
    const Vector sd =
        (variances.array().max(0.0) + variance_unit_ * layout_.factors[f].num_levels / criterion_.degrees)
            .sqrt();
    const Matrix scale = axes * sd.asDiagonal(), unscale = sd.cwiseInverse().asDiagonal() * axes.transpose();
    for (Index a = 0; a < directions[f].cols(); ++a, ++b) {
      const auto [values, vectors] =
          dense::spectrum(unscale * directions[f].col(a).reshaped(k, k) * unscale.transpose());
      for (const double sign : {1.0, -1.0}) {
        const Vector part = (sign * values).cwiseMax(0);
        if (part.maxCoeff() <= 1e-12 * values.cwiseAbs().maxCoeff()) continue;
        const Matrix root = scale * vectors * part.cwiseSqrt().asDiagonal();
        products.col(b) -= sign * slope_along(f, root * root.transpose(), usual_step / part.maxCoeff());
      }
    }
  }
  if (known.size() > 0) {
    const Index num_leaf = directions[0].cols(), num_others = m - num_leaf;
    products.topRightCorner(num_leaf, num_others) =
        products.bottomLeftCorner(num_others, num_leaf).transpose();
    products.bottomRightCorner(num_others, num_others) = known.bottomRightCorner(num_others, num_others);
  }
  if (!may_spoil_) evaluate(base);
  return (products + products.transpose()) / 2;
}

}  // namespace lmmcore
