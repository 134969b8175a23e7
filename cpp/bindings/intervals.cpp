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
    const TermSpec& term = spec.terms[t];
    const int64_t* starts = to_starts(terms[t], count);
    const Index num_entries = starts ? starts[count] : count;
    const int32_t* codes = borrow<int32_t>(terms[t].attr("codes"), num_entries);
    check_codes(codes, num_entries, -1, term.num_levels);
    if (term.known && rows.with_new_effects && std::count(codes, codes + num_entries, -1) > 0) {
      throw Error(
          "A new level of '" + term.name +
          "' has no known covariance, so its effect has no variance. Use random=False, or levels that "
          "known= has.");
    }
    rows.terms.push_back({codes, to_dense_columns(terms[t].attr("Z"), num_entries), starts});
    fits = rows.terms[t].columns.size() == term.columns.size() && (!starts || term.starts);
  }
  if (!fits) throw py::type_error("the rows do not have this model's columns");
  return rows;
}

OpaquePoint shifted(const Model& model, const OpaquePoint& estimate, const Vector& shift) {
  const Space& space = model.parameters().space();
  if (shift.size() != space.num_parameters()) throw py::type_error("expected a shift for each parameter");
  return {shifted_point(space, to_point(model, estimate), shift)};
}

// By term, in its given columns.
Matrices roots_at(const Model& model, const OpaquePoint& point) {
  Matrices roots;
  for (TermRoot& root : model.parameters().roots(to_point(model, point)))
    roots.push_back(std::move(root.given));
  return roots;
}

Vector row_variances(const Model& model, const CallArguments& arguments, const OpaquePoint& estimate,
                     py::handle target) {
  const Call call(model, arguments);
  const Point& point = to_point(model, estimate);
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
  using Part = ResidualNumber::Part;
  py::enum_<Part>(module, "ResidualPart")
      .value("within", Part::within)
      .value("values", Part::values)
      .value("stratum", Part::stratum)
      .value("exponent", Part::exponent)
      .value("growth", Part::growth)
      .value("own", Part::own);
  py::class_<Hold::Power>(module, "ResidualPower")
      .def(py::init([](Part part, int arm, int row, int column, double power) {
        return Hold::Power{{part, arm, row, column}, power};
      }));
  py::class_<Hold>(module, "Hold")
      .def(py::init<std::vector<Hold::Form>, std::vector<Hold::Power>, bool, bool, double, double>(),
           "forms"_a, "numbers"_a, "is_absolute"_a, "is_logarithmic"_a, "target"_a, "stiffness"_a);
  py::class_<HeldFit>(module, "HeldFit")
      .def_readonly("value", &HeldFit::value)
      .def_readonly("criterion", &HeldFit::criterion)
      .def_readonly("converged", &HeldFit::converged)
      .def_property_readonly("point", [](const HeldFit& fit) { return OpaquePoint{fit.point}; });
  module.def("shifted_point", shifted);
  module.def("roots_at", roots_at);
  module.def("row_variances", row_variances);
  module.def("fit_held", held_fit);
});

}  // namespace
}  // namespace lmmcore::bindings
