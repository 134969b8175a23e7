#include "bindings/variability.h"

#include "fit/problem.h"

namespace lmmcore::bindings {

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

Variability parameter_covariances(const Model& model, const CallArguments& arguments,
                                  const OpaquePoint& estimate, bool whole) {
  const Call call(model, arguments);
  const Point& point = to_point(model, estimate);
  return call([&](const Context& context) {
    const Space& space = model.parameters().space();
    Problem problem(context, model, call.y, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    problem.engine().let_derivatives_spoil();
    return variability(context, problem.engine(), problem.criterion(), Chart(space, point),
                       whole ? Wanted::all : Wanted::at_hand);
  });
}

// For each block of `block` contrasts: their covariance, its derivatives, and the second-order sum.
std::vector<ContrastDerivatives> differentiate_contrasts(const Model& model, const CallArguments& arguments,
                                                         const OpaquePoint& estimate, const Matrix& contrasts,
                                                         Index block, const Matrix& combinations) {
  const Call call(model, arguments);
  const Point& point = to_point(model, estimate);
  const Space& space = model.parameters().space();
  return call([&](const Context& context) {
    Problem problem(context, model, nullptr, model.criterion(call.method));
    problem.evaluate(space.covariances(point));
    return contrast_blocks(context, model.design(), problem.engine(), Chart(space, point), contrasts, block,
                           combinations);
  });
}

// By term: a column vec(dD) for each coordinate of the chart.
Matrices covariance_jacobians(const Model& model, const OpaquePoint& estimate) {
  const Point& point = to_point(model, estimate);
  return Chart(model.parameters().space(), point).term_jacobians(model.design().spec().terms);
}

Vector degrees_of_freedom(const Vector& variances, const Matrix& slopes, const Matrix& covariance) {
  if (slopes.cols() != variances.size() || covariance.rows() != slopes.rows() ||
      covariance.cols() != slopes.rows())
    throw py::type_error("expected a column for each variance, and a row for each parameter");
  return run(1, false, [&](const Context&) { return satterthwaite(variances, slopes, covariance); });
}

const Binder kVariability([](py::module_& module) {
  py::class_<Variability>(module, "Variability")
      .def_readonly("observed", &Variability::observed)
      .def_readonly("is_whole", &Variability::is_whole)
      .def_readonly("expected", &Variability::expected)
      .def_readonly("unconstrained", &Variability::unconstrained);
  py::class_<ContrastDerivatives>(module, "ContrastDerivatives")
      .def_readonly("covariance", &ContrastDerivatives::covariance)
      .def_readonly("first", &ContrastDerivatives::first)
      .def_readonly("second", &ContrastDerivatives::second);
  module.def("satterthwaite", degrees_of_freedom);
  module.def("parameter_covariances", parameter_covariances);
  module.def("differentiate_contrasts", differentiate_contrasts);
  module.def("covariance_jacobians", covariance_jacobians);
  module.def("combine_degrees", combine_degrees);
});

}  // namespace
}  // namespace lmmcore::bindings
