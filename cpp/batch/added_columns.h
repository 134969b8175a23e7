// A fitted model with more fixed columns, of which the last is tested.
#pragma once

#include <mutex>

#include "batch/each_fit.h"

namespace lmmcore {

struct ColumnTest {
  Status status;
  double estimate = kNaN, se = kNaN, df = kNaN;
};

// What is known of the fit without them.
struct NullFit {
  Request request;  // it starts at the estimate
  Point point;      // the same, in the model's own coordinates
  bool is_only_optimum;
};

// Threads may share it.
class AddedColumns {
 public:
  // The first three arguments must outlive this.
  AddedColumns(const Model& model, const double* y, const NullFit& null, int width)
      : model_(model), y_(y), null_(null), width_(width) {}

  // `columns` are `width` of them, side by side. The first keeps the relative covariances of the estimate.
  ColumnTest solve(const Context& context, const double* columns) const;
  ColumnTest fit(const Context& context, const double* columns) const;

 private:
  DesignSpec spec_with(const double* columns) const;
  // One with made-up columns, whose structure all others share.
  const Model& prototype(const Context& context) const;
  ColumnTest with_model(const Context& context, const double* columns,
                        const std::function<ColumnTest(const Model&)>& test) const;

  const Model& model_;
  const double* y_;
  const NullFit& null_;
  int width_;
  mutable std::mutex mutex_;
  mutable Matrix made_up_;
  mutable std::optional<Model> prototype_;
};

// Numbers between -1 and 1 that are related to no data, and the same on every call.
Matrix scattered_numbers(Index rows, Index columns);

// Those of a t test at held covariances.
double held_degrees(const DesignSpec& spec, Index rank);

}  // namespace lmmcore
