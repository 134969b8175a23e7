#include "inference/variability.h"

#include "bindings/calls.h"
#include "fit/problem.h"

namespace lmmcore::bindings {
namespace {

py::tuple parameter_covariances(const Model& model, const py::tuple& arguments, const py::list& estimate) {
  const Call call(model, arguments);
  const Point point = to_point(model, estimate);
  Variability found = call([&](const Context& context) {
    const Space& space = model.parameters().space();
    Problem problem(context, model, call.y, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    return variability(context, problem.engine(), problem.criterion(), Chart(space, point), true);
  });
  return py::make_tuple(std::move(found.observed), std::move(found.expected), std::move(found.unconstrained));
}

// For each block of `block` contrasts: their covariance, its derivatives, and the second-order sum.
py::list differentiate_contrasts(const Model& model, const py::tuple& arguments, const py::list& estimate,
                                 const Matrix& contrasts, Index block, const Matrix& combinations) {
  const Call call(model, arguments);
  const Point point = to_point(model, estimate);
  const Space& space = model.parameters().space();
  if (contrasts.cols() != model.design().spec().fixed.num_columns ||
      combinations.rows() != space.num_parameters() || block < 1) {
    throw py::type_error("expected a column for each fixed effect, and a row for each parameter");
  }
  std::vector<ContrastDerivatives> found = call([&](const Context& context) {
    Problem problem(context, model, nullptr, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    const Chart chart(space, point);
    std::vector<ContrastDerivatives> blocks;
    for (Index first = 0; first < contrasts.rows(); first += block) {
      context.poll();
      const Matrix conditioned =
          contrasts.middleRows(first, std::min(block, contrasts.rows() - first)) * model.design().fixed().map;
      blocks.push_back(chart.differentiate_contrasts(problem.engine(), conditioned, combinations));
    }
    return blocks;
  });
  py::list result;
  for (ContrastDerivatives& d : found)
    result.append(py::make_tuple(std::move(d.covariance), std::move(d.first), std::move(d.second)));
  return result;
}

// By term: a column vec(dD) for each coordinate of the chart.
Matrices covariance_jacobians(const Model& model, const py::list& estimate) {
  const Point point = to_point(model, estimate);
  return Chart(model.parameters().space(), point).term_jacobians(model.design().spec().terms);
}

const Binder kVariability([](py::module_& module) {
  module.def("parameter_covariances", parameter_covariances);
  module.def("differentiate_contrasts", differentiate_contrasts);
  module.def("covariance_jacobians", covariance_jacobians);
  module.def("combine_degrees", combine_degrees);
});

}  // namespace
}  // namespace lmmcore::bindings
