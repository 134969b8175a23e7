#include "batch/batch.h"

#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// From Python's class of the same name.
Extras to_extras(const DesignSpec& spec, py::handle given) {
  Extras extras;
  if (!given.attr("degrees").is_none()) extras.degrees = given.attr("degrees").cast<Degrees>();
  for (const py::handle each : given.attr("hypotheses")) {
    extras.hypotheses.push_back({each.attr("L").cast<Matrix>(), each.attr("values").cast<Vector>()});
    const auto& [contrast, values] = extras.hypotheses.back();
    if (values.size() == 0 || contrast.rows() != values.size() || contrast.cols() != spec.fixed.num_columns)
      throw py::type_error("expected a value for each row, and a column for each fixed effect");
  }
  const py::object keep = given.attr("keep");
  extras.ratio = keep.contains("ratio");
  extras.vcov = keep.contains("vcov");
  extras.modes = keep.contains("ranef");
  extras.residuals = keep.contains("residuals");
  extras.variances = keep.contains("variances");
  return extras;
}

// The call's y has a row for each response, and so have the weights, unless they are None.
Batch many(const Model& model, const CallArguments& arguments, py::handle weights, int count,
           const Options& options, py::handle wanted) {
  const Call call(model, arguments, count);
  if (!call.y) throw py::type_error("expected responses");
  const double* own = borrow_or_null<double>(weights, count * model.design().num_rows());
  const Request request = to_request(model, call, options);
  const Extras extras = to_extras(model.design().spec(), wanted);
  return call(
      [&](const Context& context) { return fit_many(context, model, call.y, own, count, request, extras); });
}

std::pair<double, double> kenward_roger_test(const Vector& z, const Matrix& slopes, const Matrix& adjusted,
                                             const Matrix& covariance) {
  const Index q = z.size(), m = slopes.cols();
  if (slopes.rows() != q * q || adjusted.rows() != q || adjusted.cols() != q || covariance.rows() != m ||
      covariance.cols() != m)
    throw py::type_error("expected a square for the contrasts, and a column for each parameter");
  return run(1, false,
             [&](const Context& context) { return kenward_roger(context, z, slopes, adjusted, covariance); });
}

Batch resamples(const Model& model, const CallArguments& arguments, const Options& options,
                py::handle clusters, int num_clusters, const Eigen::MatrixXi& draws) {
  const Call call(model, arguments);
  if (!call.y) throw py::type_error("expected a response");
  const int32_t* codes = borrow<int32_t>(clusters, model.design().num_rows());
  const Request request = to_request(model, call, options);
  return call([&](const Context& context) {
    return fit_resamples(context, model, call.y, codes, num_clusters, draws, request);
  });
}

const Binder kBatch([](py::module_& module) {
  py::enum_<Degrees>(module, "Degrees")
      .value("satterthwaite", Degrees::satterthwaite)
      .value("satterthwaite-expected", Degrees::satterthwaite_expected)
      .value("kenward-roger", Degrees::kenward_roger)
      .value("kenward-roger-observed", Degrees::kenward_roger_observed)
      .value("residual", Degrees::residual)
      .value("normal", Degrees::normal);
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
      .def_readonly("variances", &Batch::variances)
      .def_readonly("vcov", &Batch::vcov)
      .def_readonly("residuals", &Batch::residuals)
      .def_readonly("modes", &Batch::modes)
      .def_readonly("status", &Batch::status)
      .def_readonly("singular", &Batch::singular)
      .def_readonly("nobs", &Batch::nobs);
  module.def("fit_many", many);
  module.def("kenward_roger", kenward_roger_test);
  module.def("fit_resamples", resamples);
});

}  // namespace
}  // namespace lmmcore::bindings
