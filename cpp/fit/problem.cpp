#include "fit/problem.h"

#include <cmath>

#include "design/row_passes.h"

namespace lmmcore {
namespace {

// r2 is found by subtraction. Below the first share of the total, the pilot fit is improved; below
// the second, nothing is left of it.
constexpr double kPoorPilot = 1e-4, kNothingLeft = 1e-13;
// r2 must exceed what rounding alone would leave by this factor.
constexpr double kRoundingMargin = 64;
// Below this, squares have lost digits to underflow.
constexpr double kLeastSquares = 1e-300;

}  // namespace

Problem::Problem(const Context& context, const Model& model, const double* y, const Criterion& criterion)
    : context_(context),
      design_(model.design()),
      preparation_(model.preparation()),
      residual_(model.parameters().residual()),
      y_(y),
      criterion_(criterion) {
  // Without y only the residual variance depends on it, so any will do.
  if (!y) criterion_.sigma = 1;
  reduce(y ? pilot_fit(context, design_, y) : Vector::Zero(design_.spec().fixed.num_columns));
}

void Problem::reduce(Vector pilot) {
  engine_.reset();
  pilot_ = std::move(pilot);
  response_ = preparation_.reduce(context_, y_, pilot_);
  if (y_) {
    rounding_ = rounding_left(design_, response_->given_squares(), pilot_);
    const bool underflows = rounding_ < kLeastSquares && !ConstVectorView(y_, design_.num_rows()).isZero(0);
    if (!std::isfinite(rounding_) || underflows) throw ResponseError(ResponseError::Cause::out_of_range);
  }
  engine_ = new_engine(criterion_);
  engine_->set_sampling(sampling_);
}

bool Problem::improve_pilot() {
  if (!(engine_->residual_squares() < kPoorPilot * engine_->total_squares())) return false;
  reduce(coef());
  return true;
}

double Problem::rounding_variance() const {
  return kRoundingMargin * rounding_ / static_cast<double>(design_.num_observations());
}

void Problem::refuse_exact_fit() const {
  const bool is_constant =
      std::all_of(y_, y_ + design_.num_rows(), [&](double value) { return value == y_[0]; });
  throw ResponseError(is_constant ? ResponseError::Cause::constant : ResponseError::Cause::no_residual);
}

void Problem::check(double value) const {
  const double least =
      std::max(kRoundingMargin * rounding_ / variance_unit_, kNothingLeft * engine_->total_squares());
  if (!criterion_.sigma && engine_->residual_squares() <= least) refuse_exact_fit();
  if (value == kInfinity) throw OverflowError();
}

double Problem::evaluate(const Covariances& covariances) {
  if (!design_.spec().residual.covariates.empty())
    variance_unit_ = residual_->usual_variance(covariances.back());
  double value = engine_->evaluate(covariances);
  if (value < kInfinity && improve_pilot()) value = engine_->evaluate(covariances);
  check(value);
  return value;
}

}  // namespace lmmcore
