#include "bindings/variability.h"

#include "fit/problem.h"

namespace lmmcore::bindings {

py::tuple to_python(Variability found) {
  return py::make_tuple(std::move(found.observed), std::move(found.expected), std::move(found.unconstrained));
}

py::list to_python(std::vector<ContrastDerivatives> blocks) {
  py::list result;
  for (ContrastDerivatives& d : blocks)
    result.append(py::make_tuple(std::move(d.covariance), std::move(d.first), std::move(d.second)));
  return result;
}

std::vector<ContrastDerivatives> contrast_blocks(const Context& context, const Design& design, Engine& engine,
                                                 const Chart& chart, const Matrix& contrasts, Index block,
                                                 const Matrix& combinations) {
  const Matrix& map = design.fixed().map;
  if (contrasts.cols() != map.rows() || combinations.rows() != chart.space.num_parameters() || block < 1)
    throw py::type_error("expected a column for each fixed effect, and a row for each parameter");
  std::vector<ContrastDerivatives> blocks;
  for (Index first = 0; first < contrasts.rows(); first += block) {
    context.poll();
    const Matrix conditioned = contrasts.middleRows(first, std::min(block, contrasts.rows() - first)) * map;
    blocks.push_back(chart.differentiate_contrasts(engine, conditioned, combinations));
  }
  return blocks;
}

namespace {

py::tuple parameter_covariances(const Model& model, const py::tuple& arguments, const py::list& estimate) {
  const Call call(model, arguments);
  const Point point = to_point(model, estimate);
  return to_python(call([&](const Context& context) {
    const Space& space = model.parameters().space();
    Problem problem(context, model, call.y, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    return variability(context, problem.engine(), problem.criterion(), Chart(space, point), true);
  }));
}

// For each block of `block` contrasts: their covariance, its derivatives, and the second-order sum.
py::list differentiate_contrasts(const Model& model, const py::tuple& arguments, const py::list& estimate,
                                 const Matrix& contrasts, Index block, const Matrix& combinations) {
  const Call call(model, arguments);
  const Point point = to_point(model, estimate);
  const Space& space = model.parameters().space();
  return to_python(call([&](const Context& context) {
    Problem problem(context, model, nullptr, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    return contrast_blocks(context, model.design(), problem.engine(), Chart(space, point), contrasts, block,
                           combinations);
  }));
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
