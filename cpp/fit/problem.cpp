#include "fit/problem.h"

#include <cmath>

#include "design/row_passes.h"
#include "engine/henderson.h"
#include "engine/marginal.h"

namespace lmmcore {
namespace {

// r2 is found by subtraction. Below the first share of the total, the pilot fit is improved; below
// the second, nothing is left of it.
constexpr double kPoorPilot = 1e-4, kNothingLeft = 1e-13;

}  // namespace

Problem::Problem(const Context& context, const Model& model, const double* y, const Criterion& criterion)
    : context_(context),
      design_(model.design()),
      residual_(model.parameters().residual()),
      y_(y),
      criterion_(criterion) {
  if (y) {
    reduce(pilot_fit(context, design_, y));
    return;
  }
  // Only the residual variance depends on y here, so any will do.
  criterion_.sigma = 1;
  const Layout* layout = residual_ ? nullptr : &design_.products().layout;
  response_ = {Buffer<double>(layout ? layout->leaf_size() * layout->stride() : design_.num_rows(), 0.0),
               Vector::Zero(layout ? layout->order() : 0), 0, Vector::Zero(design_.spec().fixed.num_columns),
               0};
  make_engine();
}

void Problem::make_engine() {
  if (residual_) {
    engine_ =
        std::make_unique<Marginal>(context_, design_, *residual_, response_.projections.data(), criterion_);
  } else {
    engine_ = std::make_unique<Henderson>(context_, design_.products(), response_, criterion_);
  }
}

void Problem::reduce(Vector pilot) {
  engine_.reset();
  response_ = reduce_response(context_, design_, y_, std::move(pilot));
  const bool underflows = response_.rounding < 1e-300 && !ConstVectorView(y_, design_.num_rows()).isZero(0);
  if (!std::isfinite(response_.rounding) || underflows)
    throw ResponseError(ResponseError::Cause::out_of_range);
  make_engine();
}

bool Problem::improve_pilot() {
  if (!(engine_->residual_squares() < kPoorPilot * engine_->total_squares())) return false;
  reduce(coef());
  return true;
}

void Problem::refuse_exact_fit() const {
  const bool is_constant =
      std::all_of(y_, y_ + design_.num_rows(), [&](double value) { return value == y_[0]; });
  throw ResponseError(is_constant ? ResponseError::Cause::constant : ResponseError::Cause::no_residual);
}

void Problem::check(double value) const {
  const double least = std::max(64 * response_.rounding, kNothingLeft * engine_->total_squares());
  if (!criterion_.sigma && engine_->residual_squares() <= least) refuse_exact_fit();
  if (value == kInfinity) throw OverflowError();
}

double Problem::evaluate(const Covariances& covariances) {
  double value = engine_->evaluate(covariances);
  if (value < kInfinity && improve_pilot()) value = engine_->evaluate(covariances);
  check(value);
  return value;
}

}  // namespace lmmcore
