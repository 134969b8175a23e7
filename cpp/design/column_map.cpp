#include "design/column_map.h"

namespace lmmcore {

ColumnMap::ColumnMap(const Columns& source, const Matrix& map)
    : source_(&source), dense_(count_of(source.dense), map.cols()) {
  for (int j = 0; j < dense_.rows(); ++j) dense_.row(j) = map.row(source.positions[j]);
  for (int j = 0, depth = 0; j < width(); ++j) {
    for (int i = depth; i < dense_.rows(); ++i) depth = dense_(i, j) != 0 ? i + 1 : depth;
    depth_.push_back(depth);
  }
  if (source.sparse.empty()) return;
  sparse_ = map.transpose();
  for (const int position : source.positions) sparse_.col(position).setZero();
  if ((sparse_.array() == 0).all()) sparse_.resize(0, 0);
}

void ColumnMap::apply(const Context& context, const Span& span, const RootWeights& weights, double* out,
                      Index ld, double* scratch) const {
  // The map is mostly triangular, and a block skips the rows that none of its columns uses.
  const int block = width() < 12 ? 3 : 12;
  if (width() == 0) return;
  span.load(std::span(source_->dense).first(depth_.back()), scratch, ld);
  for (int first = 0; first < width(); first += block) {
    const int end = std::min(first + block, width());
    context.kernels->multiply({span.count, depth_[end - 1], end - first, 1.0, scratch, ld,
                               dense_.data() + first * dense_.rows(), 1, dense_.rows(), out + first * ld, ld,
                               false});
  }
  if (sparse_.size() > 0) {
    for (const Indicators& part : source_->sparse) {
      for_each_entry(part, span, [&](Index i, int column, double value) {
        for (int j = 0; j < width(); ++j) out[j * ld + i] += value * sparse_(j, column);
      });
    }
  }
  weights.apply(span, out, ld, width(), scratch);
}

}  // namespace lmmcore
