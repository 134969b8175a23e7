#include "bindings/spec.h"
#include "inference/held_fit.h"
#include "inference/variability.h"

namespace lmmcore::bindings {
namespace {

// From a Target.
PredictedRows to_predicted_rows(const DesignSpec& spec, py::handle target) {
  const auto count = target.attr("X").attr("num_rows").cast<Index>();
  const py::list terms = target.attr("terms");
  PredictedRows rows{count, to_columns(target.attr("X"), count), {}};
  rows.with_new_effects = target.attr("with_new_effects").cast<bool>();
  bool fits = rows.fixed.num_columns == spec.fixed.num_columns &&
              (terms.empty() || terms.size() == spec.terms.size());
  for (const Indicators& part : rows.fixed.sparse) {
    for (Index row = 0; row < count; ++row) fits &= part.codes[row] < spec.fixed.num_columns - part.start;
  }
  for (std::size_t t = 0; fits && t < terms.size(); ++t) {
    rows.terms.push_back(
        {borrow<int32_t>(terms[t].attr("codes"), count), to_dense_columns(terms[t].attr("Z"), count)});
    fits = rows.terms[t].columns.size() == spec.terms[t].columns.size();
  }
  if (!fits) throw py::type_error("the rows do not have this model's columns");
  return rows;
}

Vector shifted_row_variances(const Model& model, const CallArguments& arguments, const OpaquePoint& estimate,
                             const std::optional<Vector>& shift, py::handle target) {
  const Call call(model, arguments);
  const Space& space = model.parameters().space();
  if (shift && shift->size() != space.num_parameters())
    throw py::type_error("expected a shift for each parameter");
  Point point = to_point(model, estimate);
  if (shift && !shift->isZero(0)) point = shifted_point(space, point, *shift);
  const PredictedRows rows = to_predicted_rows(model.design().spec(), target);
  return call(
      [&](const Context& context) { return model.preparation().row_variances(context, point, rows); });
}

HeldFit held_fit(const Model& model, const CallArguments& arguments, const OpaquePoint& start,
                 const Hold& hold) {
  const Call call(model, arguments);
  if (!call.y) throw py::type_error("expected a response");
  for (const Hold::Form& form : hold.forms) check_shapes(model, form.weights, true);
  const Point& point = to_point(model, start);
  return call(
      [&](const Context& context) { return fit_held(context, model, call.y, call.method, hold, point); });
}

const Binder kIntervals([](py::module_& module) {
  using namespace py::literals;
  py::class_<Hold::Form>(module, "Form")
      .def(py::init<double, Matrices, double>(), "constant"_a, "weights"_a, "power"_a);
  py::class_<Hold>(module, "Hold")
      .def(py::init<std::vector<Hold::Form>, bool, double, double>(), "forms"_a, "is_absolute"_a, "target"_a,
           "stiffness"_a);
  py::class_<HeldFit>(module, "HeldFit")
      .def_readonly("value", &HeldFit::value)
      .def_readonly("criterion", &HeldFit::criterion)
      .def_readonly("converged", &HeldFit::converged)
      .def_property_readonly("point", [](const HeldFit& fit) { return OpaquePoint{fit.point}; });
  module.def("row_variances", shifted_row_variances);
  module.def("fit_held", held_fit);
});

}  // namespace
}  // namespace lmmcore::bindings
