#include "batch/batch.h"

#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

py::tuple batch_to_python(Batch batch) {
  return py::make_tuple(std::move(batch.coef), std::move(batch.se), std::move(batch.df),
                        std::move(batch.covariances), std::move(batch.sigma), std::move(batch.criterion),
                        std::move(batch.ratio), std::move(batch.estimate), std::move(batch.estimate_se),
                        std::move(batch.f), std::move(batch.df_den), std::move(batch.status),
                        std::move(batch.singular), std::move(batch.nobs));
}

// The call's y has a row for each response.
py::tuple many(const Model& model, const py::tuple& arguments, int count, const py::tuple& options,
               const std::optional<std::pair<Matrix, Vector>>& tests, bool with_ratio) {
  const Call call(model, arguments, count);
  const auto [contrast, values] = tests.value_or(std::pair<Matrix, Vector>());
  if (!call.y || contrast.rows() != values.size() ||
      (tests && contrast.cols() != model.design().spec().fixed.num_columns))
    throw py::type_error("expected responses, and a column for each fixed effect");
  const BatchRequest request{to_request(model, call, options), tests.has_value(), contrast, values,
                             with_ratio};
  return batch_to_python(
      call([&](const Context& context) { return fit_many(context, model, call.y, count, request); }));
}

py::tuple resamples(const Model& model, const py::tuple& arguments, const py::tuple& options,
                    py::handle clusters, int num_clusters, const Eigen::MatrixXi& draws) {
  const Call call(model, arguments);
  if (!call.y) throw py::type_error("expected a response");
  const int32_t* codes = borrow<int32_t>(clusters, model.design().num_rows());
  const BatchRequest request{to_request(model, call, options), false, {}, {}, true};
  return batch_to_python(call([&](const Context& context) {
    return fit_resamples(context, model, call.y, codes, num_clusters, draws, request);
  }));
}

const Binder kBatch([](py::module_& module) {
  module.def("fit_many", many);
  module.def("fit_resamples", resamples);
});

}  // namespace
}  // namespace lmmcore::bindings
