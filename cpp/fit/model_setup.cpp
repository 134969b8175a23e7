// From a spec to a model that is ready for responses.
#include "fit/model.h"
#include "fit/unidentified.h"

namespace lmmcore {
namespace {

Design design_like(const Context& context, const Design& like, DesignSpec spec) {
  const Conditioning of_factors{like.conditioning().factors};
  return {context, std::move(spec), &of_factors};
}

}  // namespace

Model::Model(const Context& context, DesignSpec spec, const Conditioning* given)
    : design_(context, std::move(spec), given), parameters_(design_) {
  prepare(context, nullptr);
  if (!given) require_room_for_residual(context, *this);
}

Model::Model(const Context& context, const Model& like, const double* weights)
    : design_(context, like.design_, weights), parameters_(design_) {
  prepare(context, &like);
  require_room_for_residual(context, *this);
}

Model::Model(const Context& context, const Model& like, DesignSpec spec)
    : design_(design_like(context, like.design_, std::move(spec))), parameters_(design_) {
  prepare(context, &like);
}

void Model::prepare(const Context& context, const Model* like) {
  // Extreme weights can change a rank, and with it the layout.
  if (like && design_.has_shape_of(like->design_)) {
    preparation_ = like->preparation_->reuse(context, design_, parameters_);
    preparation_->fill(context);
  } else {
    preparation_ = choose_engine(context, design_, parameters_);
  }
  if (!design_.fixed().sampled || preparation_->is_fixed_conditioned(context)) return;
  preparation_.reset();
  design_.whiten_all_rows(context);
  prepare(context, like);
}

}  // namespace lmmcore
