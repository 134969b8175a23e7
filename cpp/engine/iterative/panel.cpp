#include "engine/iterative/panel.h"

#include "linalg/reduce.h"

namespace lmmcore::iterative {
namespace {

constexpr Index kEffectsAtOnce = 256;

Index num_stretches(Index count) { return (count + kEffectsAtOnce - 1) / kEffectsAtOnce; }

}  // namespace

Panel Panel::zeros(Index width, Index count) {
  Panel panel(width, count);
  std::fill_n(panel.at(0), panel.width() * count, 0.0);
  return panel;
}

Panel Panel::copy() const {
  Panel panel(width_, count_);
  std::copy_n(at(0), width_ * count_, panel.at(0));
  return panel;
}

Matrix lane_products(const Context& context, const double* a, Index a_width, const double* b, Index b_width,
                     Index count) {
  const Index size = a_width * b_width;
  const Vector sums =
      sum_over(context, num_stretches(count), static_cast<double>(count * size) / 2, size,
               [&](Index item, int, double* sum) {
                 const Index first = item * kEffectsAtOnce;
                 context.kernels->multiply({a_width, std::min(kEffectsAtOnce, count - first), b_width, 1.0,
                                            a + first * a_width, a_width, b + first * b_width, b_width, 1,
                                            sum, a_width, true});
               });
  return ConstMatrixView(sums.data(), a_width, b_width);
}

void mix_lanes(const Context& context, const Matrix& weights, const Panel& in, bool accumulate, Panel& out) {
  const Index count = out.count(), width = out.width();
  for_each_item(context, num_stretches(count), static_cast<double>(count * weights.size()) / 2,
                [&](Index item, int) {
                  const Index first = item * kEffectsAtOnce;
                  context.kernels->multiply({width, weights.cols(), std::min(kEffectsAtOnce, count - first),
                                             1.0, weights.data(), width, in.at(first), 1, in.width(),
                                             out.at(first), width, accumulate});
                });
}

Matrix product(const Context& context, const Matrix& a, const Matrix& b) {
  Matrix result = Matrix::Zero(a.rows(), b.cols());
  if (result.size() > 0 && a.cols() > 0) {
    context.kernels->multiply({a.rows(), a.cols(), b.cols(), 1.0, a.data(), a.rows(), b.data(), 1, b.rows(),
                               result.data(), a.rows(), false});
  }
  return result;
}

Matrix padded(const Matrix& rows) {
  Matrix result = Matrix::Zero(round_up(rows.rows(), kPanelStep), rows.cols());
  result.topRows(rows.rows()) = rows;
  return result;
}

}  // namespace lmmcore::iterative
