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
    Problem problem(context, model.design(), call.y, model.criterion(call.method));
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
    Problem problem(context, model.design(), nullptr, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    const Chart chart(space, point);
    std::vector<ContrastDerivatives> blocks;
    for (Index first = 0; first < contrasts.rows(); first += block) {
      context.poll();
      const Matrix conditioned =
          contrasts.middleRows(first, std::min(block, contrasts.rows() - first)) * model.design().fixed().map;
      blocks.push_back(problem.engine().differentiate_contrasts(chart.directions, conditioned, combinations));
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
  const Space& space = model.parameters().space();
  const Chart chart(space, to_point(model, estimate));
  Matrices result;
  for (const TermSpec& term : model.design().spec().terms) {
    result.push_back(Matrix::Zero(count_of(term.columns) * count_of(term.columns), chart.origin.size()));
  }
  for (int c = 0; c < count_of(space.cones); ++c) {
    const Cone& cone = space.cones[c];
    result[cone.term].middleCols(chart.first[c], chart.count(c)) =
        directions_of(cone.to_given, chart.scalings[c], 1 / kRootTwo);
  }
  return result;
}

const Binder kVariability([](py::module_& module) {
  module.def("parameter_covariances", parameter_covariances);
  module.def("differentiate_contrasts", differentiate_contrasts);
  module.def("covariance_jacobians", covariance_jacobians);
  module.def("combine_degrees", combine_degrees);
});

}  // namespace
}  // namespace lmmcore::bindings
