// The results of a fit, as structs. Each reading of a member copies it.
#include "bindings/calls.h"
#include "bindings/pickling.h"

namespace lmmcore::bindings {
namespace {

template <Matrix TermRoot::* part>
Matrices roots_of(const Solution& solution) {
  Matrices roots;
  for (const TermRoot& root : solution.roots) roots.push_back(root.*part);
  return roots;
}

const Binder kResults([](py::module_& module) {
  py::class_<Solution>(module, "Solution")
      .def_readonly("coef", &Solution::coef)
      .def_readonly("vcov", &Solution::vcov)
      .def_readonly("sigma", &Solution::sigma)
      .def_readonly("criterion", &Solution::criterion)
      .def_readonly("modes", &Solution::modes)
      .def_property_readonly("roots", roots_of<&TermRoot::given>, py::return_value_policy::move)
      .def_property_readonly("conditioned", roots_of<&TermRoot::conditioned>, py::return_value_policy::move)
      .def_property_readonly("point", [](const Solution& solution) { return OpaquePoint{solution.point}; });
  py::class_<Findings>(module, "Findings")
      .def(py::init())
      .def_readonly("history", &Findings::history)
      .def_readonly("keep", &Findings::keep)
      .def_readonly("effects_absent", &Findings::effects_absent)
      .def_readonly("coef_at_ols", &Findings::coef_at_ols)
      .def_readonly("raw_variances", &Findings::raw_variances)
      .def("__reduce__", reduce_to_state)
      .def(pickle_by_fields<Findings>([](auto& findings, auto visit) {
        visit("history", findings.history);
        visit("keep", findings.keep);
        visit("effects_absent", findings.effects_absent);
        visit("coef_at_ols", findings.coef_at_ols);
        visit("raw_variances", findings.raw_variances);
      }));
  py::class_<Fit>(module, "Fit")
      .def_readonly("solution", &Fit::solution)
      .def_property_readonly("stop", [](const Fit& fit) { return fit.stop; })
      .def_readonly("converged", &Fit::converged)
      .def_readonly("gap", &Fit::gap)
      .def_readonly("iterations", &Fit::iterations)
      .def_readonly("evaluations", &Fit::evaluations)
      .def_readonly("optima", &Fit::optima)
      .def_readonly("unidentified", &Fit::unidentified)
      .def_readonly("residual_is_zero", &Fit::residual_is_zero)
      .def_readonly("residual_is_singular", &Fit::residual_is_singular)
      .def_readonly("findings", &Fit::findings);
});

}  // namespace
}  // namespace lmmcore::bindings
