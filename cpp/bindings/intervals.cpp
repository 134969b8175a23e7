#include "bindings/spec.h"
#include "inference/held_fit.h"
#include "inference/variability.h"

namespace lmmcore::bindings {
namespace {

PredictedRows to_predicted_rows(const DesignSpec& spec, Index count, const py::list& dense,
                                const py::list& sparse, const py::list& terms) {
  PredictedRows rows{count, to_columns(count, spec.fixed.num_columns, dense, sparse), {}};
  bool fits = terms.empty() || terms.size() == spec.terms.size();
  for (const Indicators& part : rows.fixed.sparse) {
    for (Index row = 0; row < count; ++row) fits &= part.codes[row] < spec.fixed.num_columns - part.start;
  }
  for (std::size_t t = 0; fits && t < terms.size(); ++t) {
    const auto term = terms[t].cast<py::tuple>();
    rows.terms.push_back({borrow<int32_t>(term[0], count), {}});
    for (const py::handle column : term[1])
      rows.terms[t].columns.push_back(borrow_or_null<double>(column, count));
    fits = rows.terms[t].columns.size() == spec.terms[t].columns.size();
  }
  if (!fits) throw py::type_error("the rows do not have this model's columns");
  return rows;
}

Vector shifted_row_variances(const Model& model, const py::tuple& arguments, const py::list& estimate,
                             const Vector& shift, Index count, const py::list& dense, const py::list& sparse,
                             const py::list& terms, bool with_new_effects) {
  const Call call(model, arguments);
  const Space& space = model.parameters().space();
  if (shift.size() != space.num_parameters()) throw py::type_error("expected a shift for each parameter");
  Point point = to_point(model, estimate);
  if (!shift.isZero(0)) point = shifted_point(space, point, shift);
  PredictedRows rows = to_predicted_rows(model.design().spec(), count, dense, sparse, terms);
  rows.with_new_effects = with_new_effects;
  return call(
      [&](const Context& context) { return model.preparation().row_variances(context, point, rows); });
}

py::tuple held_fit(const Model& model, const py::tuple& arguments, const py::list& start,
                   const py::list& forms, bool is_absolute, double target, double stiffness) {
  const Call call(model, arguments);
  if (!call.y) throw py::type_error("expected a response");
  Hold hold{{}, is_absolute, target, stiffness};
  for (const py::handle item : forms) {
    const auto form = item.cast<py::tuple>();
    hold.forms.push_back({form[0].cast<double>(), form[1].cast<Matrices>(), form[2].cast<double>()});
    check_shapes(model, hold.forms.back().weights, true);
  }
  const Point point = to_point(model, start);
  const HeldFit fit = call(
      [&](const Context& context) { return fit_held(context, model, call.y, call.method, hold, point); });
  return py::make_tuple(to_python(fit.point), fit.value, fit.criterion, fit.converged);
}

const Binder kIntervals([](py::module_& module) {
  module.def("row_variances", shifted_row_variances);
  module.def("fit_held", held_fit);
});

}  // namespace
}  // namespace lmmcore::bindings
