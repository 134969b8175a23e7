// The results of a fit, as structs. Each reading of a member copies it.
#include <cmath>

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

// A variance outside these has lost digits, or would in the products that it enters.
constexpr double kLeastVariance = 1e-310, kLeastSd = 1e-155, kMostSd = 1e153;

// The core works on scaled columns, so it finds variances that a double cannot hold. Returns the position of
// the first, among the fixed columns and then the terms.
std::optional<Index> first_out_of_range(const Solution& solution, const Model& model) {
  const Index num_fixed = solution.vcov.rows();
  const auto& kept = model.design().fixed().kept;
  for (Index j = 0; j < num_fixed; ++j) {
    const double variance = solution.vcov(j, j);
    const bool is_lost = (variance >= 0 && variance < kLeastVariance) || variance == kInfinity;
    if (is_lost && std::ranges::find(kept, j) != kept.end()) return j;
  }
  for (int t = 0; t < count_of(solution.roots); ++t) {
    const Matrix& root = solution.roots[t].given;
    for (Index i = 0; i < root.rows(); ++i) {
      double relative = 0;
      for (Index j = 0; j < root.cols(); ++j) relative = std::hypot(relative, root(i, j));
      const double sd = relative * solution.sigma;
      if (relative > 0 && (relative > kMostSd || sd > kMostSd || sd < kLeastSd)) return num_fixed + t;
    }
  }
  return std::nullopt;
}

Vector standard_errors(const Solution& solution) { return solution.vcov.diagonal().cwiseSqrt(); }

bool is_singular(const Fit& fit) {
  const auto is_deficient = [](const TermRoot& root) { return root.given.cols() < root.given.rows(); };
  return fit.residual_is_zero || fit.residual_is_singular ||
         std::ranges::any_of(fit.solution.roots, is_deficient);
}

const Binder kResults([](py::module_& module) {
  module.attr("LEAST_SD") = kLeastSd;
  module.attr("MOST_SD") = kMostSd;
  py::class_<Solution>(module, "Solution")
      .def_readonly("coef", &Solution::coef)
      .def_readonly("vcov", &Solution::vcov)
      .def_property_readonly("se", standard_errors)
      .def("first_out_of_range", first_out_of_range)
      .def_readonly("sigma", &Solution::sigma)
      .def_readonly("criterion", &Solution::criterion)
      .def_readonly("criterion_error", &Solution::criterion_error)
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
      .def_property_readonly("singular", is_singular)
      .def_readonly("gap", &Fit::gap)
      .def_readonly("iterations", &Fit::iterations)
      .def_readonly("evaluations", &Fit::evaluations)
      .def_readonly("estimate_error", &Fit::estimate_error)
      .def_readonly("num_probes", &Fit::num_probes)
      .def_readonly("optima", &Fit::optima)
      .def_readonly("unidentified", &Fit::unidentified)
      .def_readonly("residual_is_zero", &Fit::residual_is_zero)
      .def_readonly("residual_is_singular", &Fit::residual_is_singular)
      .def_readonly("findings", &Fit::findings);
});

}  // namespace
}  // namespace lmmcore::bindings
