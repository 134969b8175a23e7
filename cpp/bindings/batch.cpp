#include "batch/batch.h"

#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// The call's y has a row for each response. `tests` is a Hypothesis, or None.
Batch many(const Model& model, const CallArguments& arguments, int count, const Options& options,
           py::handle tests, bool with_ratio) {
  const Call call(model, arguments, count);
  const bool with_tests = !tests.is_none();
  const Matrix contrast = with_tests ? tests.attr("L").cast<Matrix>() : Matrix();
  const Vector values = with_tests ? tests.attr("values").cast<Vector>() : Vector();
  if (!call.y || contrast.rows() != values.size() ||
      (with_tests && contrast.cols() != model.design().spec().fixed.num_columns))
    throw py::type_error("expected responses, and a column for each fixed effect");
  const BatchRequest request{to_request(model, call, options), with_tests, contrast, values, with_ratio};
  return call([&](const Context& context) { return fit_many(context, model, call.y, count, request); });
}

Batch resamples(const Model& model, const CallArguments& arguments, const Options& options,
                py::handle clusters, int num_clusters, const Eigen::MatrixXi& draws) {
  const Call call(model, arguments);
  if (!call.y) throw py::type_error("expected a response");
  const int32_t* codes = borrow<int32_t>(clusters, model.design().num_rows());
  const BatchRequest request{to_request(model, call, options), false, {}, {}, true};
  return call([&](const Context& context) {
    return fit_resamples(context, model, call.y, codes, num_clusters, draws, request);
  });
}

const Binder kBatch([](py::module_& module) {
  py::class_<Batch>(module, "Batch")
      .def_readonly("coef", &Batch::coef)
      .def_readonly("se", &Batch::se)
      .def_readonly("df", &Batch::df)
      .def_readonly("covariances", &Batch::covariances)
      .def_readonly("sigma", &Batch::sigma)
      .def_readonly("criterion", &Batch::criterion)
      .def_readonly("ratio", &Batch::ratio)
      .def_readonly("estimate", &Batch::estimate)
      .def_readonly("estimate_se", &Batch::estimate_se)
      .def_readonly("F", &Batch::f)
      .def_readonly("df_den", &Batch::df_den)
      .def_readonly("status", &Batch::status)
      .def_readonly("singular", &Batch::singular)
      .def_readonly("nobs", &Batch::nobs);
  module.def("fit_many", many);
  module.def("fit_resamples", resamples);
});

}  // namespace
}  // namespace lmmcore::bindings
