// Many vectors of effects side by side, in the storage that kernels/panel_kernels.h describes.
#pragma once

#include "kernels/panel_kernels.h"
#include "linalg/buffer.h"
#include "linalg/context.h"
#include "linalg/types.h"

namespace lmmcore::iterative {

// As a matrix it has a row, or lane, for each vector, and a column for each effect.
class Panel {
 public:
  Panel() = default;
  // The width is rounded up to what the kernels take. The numbers are not set.
  Panel(Index width, Index count)
      : width_(round_up(width, kPanelStep)), count_(count), values_(width_ * count) {}
  static Panel zeros(Index width, Index count);
  Panel copy() const;

  bool empty() const { return width_ == 0; }
  Index width() const { return width_; }
  Index count() const { return count_; }
  double* at(Index effect) { return values_.data() + effect * width_; }
  const double* at(Index effect) const { return values_.data() + effect * width_; }
  MatrixView columns(Index first, Index count) { return {at(first), width_, count}; }
  ConstMatrixView columns(Index first, Index count) const { return {at(first), width_, count}; }

 private:
  Index width_ = 0, count_ = 0;
  Buffer<double> values_;
};

// A B', for `count` consecutive effects of two panels.
Matrix lane_products(const Context& context, const double* a, Index a_width, const double* b, Index b_width,
                     Index count);
// The same for the effects from `first` on, in both.
inline Matrix lane_products(const Context& context, const Panel& a, const Panel& b, Index first,
                            Index count) {
  return lane_products(context, a.at(first), a.width(), b.at(first), b.width(), count);
}

// out = [out +] weights in. The weights have a row for each lane of `out`, and a column for each of `in` that
// is used.
void mix_lanes(const Context& context, const Matrix& weights, const Panel& in, bool accumulate, Panel& out);

// A B, by the kernels.
Matrix product(const Context& context, const Matrix& a, const Matrix& b);

// With rows of zeros below, up to the width of a panel.
Matrix padded(const Matrix& rows);

}  // namespace lmmcore::iterative
