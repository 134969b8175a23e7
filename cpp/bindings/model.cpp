#include "bindings/residuals.h"
#include "bindings/spec.h"
#include "engine/iterative/preparation.h"
#include "fit/effects.h"
#include "fit/problem.h"

namespace lmmcore::bindings {
namespace {

enum class Derivative { score, expected, observed, average };

Fit fit(const Model& model, const CallArguments& arguments, const Options& options,
        const py::object& report) {
  const Call call(model, arguments);
  Request request = to_request(model, call, options);
  if (!report.is_none()) {
    request.settings.report = [&report](int iteration, double value, double gain) {
      const WithGil held;
      call_python(report, iteration, value, gain);
    };
  }
  return call([&](const Context& context) { return model.fit(context, call.y, request); });
}

Fit solve(const Model& model, const CallArguments& arguments, const Matrices& covariances) {
  check_shapes(model, covariances, true);
  const Call call(model, arguments);
  Solution solution =
      call([&](const Context& context) { return model.solve(context, call.y, call.method, covariances); });
  return {std::move(solution), Stop::not_optimised, false, kNaN, 0, 1, {}, {}};
}

Matrix differentiate(const Model& model, const CallArguments& arguments, const Matrices& covariances,
                     Derivative kind) {
  check_shapes(model, covariances, true);
  const Call call(model, arguments);
  return call([&](const Context& context) -> Matrix {
    const Derivatives d = model.differentiate(context, call.y, call.method, covariances,
                                              kind == Derivative::expected || kind == Derivative::observed);
    if (kind == Derivative::score) return d.score();
    return kind == Derivative::average    ? d.average()
           : kind == Derivative::expected ? d.expected()
                                          : d.observed();
  });
}

std::vector<TermRoot> to_roots(const Model& model, const Matrices& given, const Matrices& conditioned) {
  check_shapes(model, given, false);
  std::vector<TermRoot> roots;
  for (int t = 0; t < count_of(given); ++t) {
    const Factor& factor = model.design().factors()[model.parameters().factor_of(t)];
    if (conditioned.at(t).rows() != factor.size() || conditioned[t].cols() != given[t].cols()) {
      throw py::type_error("the roots are not this model's");
    }
    roots.push_back({given[t], conditioned[t]});
  }
  return roots;
}

Matrices modes_at(const Model& model, const CallArguments& arguments, const Matrices& given,
                  const Matrices& conditioned, const OpaquePoint& estimate) {
  const Call call(model, arguments);
  const std::vector<TermRoot> roots = to_roots(model, given, conditioned);
  const Point& point = to_point(model, estimate);
  return call([&](const Context& context) {
    Problem problem(context, model, call.y, model.criterion(call.method));
    problem.evaluate(model.parameters().covariances(roots, point));
    return conditional_modes(context, model, problem.engine(), roots);
  });
}

Matrix effect_covariances(const Model& model, const Matrices& given, const Matrices& conditioned,
                          const OpaquePoint& estimate, const std::vector<int>& terms, int threads,
                          bool use_lapack) {
  const std::vector<TermRoot> roots = to_roots(model, given, conditioned);
  const Point& point = to_point(model, estimate);
  for (const int t : terms) {
    if (t < 0 || t >= count_of(given)) throw py::index_error("no such term");
  }
  return run(threads, use_lapack, [&](const Context& context) {
    return conditional_covariances(context, model, roots, point, terms);
  });
}

double ratio_at(const Model& model, const Matrices& given) {
  check_shapes(model, given, false);
  std::vector<TermRoot> roots;
  for (const Matrix& root : given) roots.push_back({root, {}});
  return run(1, false, [&](const Context& context) { return largest_ratio(context, model.design(), roots); });
}

// Those of the terms' bases, in the core's own units.
Vector basis_parameters(const Model& model, const OpaquePoint& estimate) {
  return to_point(model, estimate).at(model.parameters().space().first_residual() - 1).values;
}

void project(const Model& model, const CallArguments& arguments, const OpaquePoint& estimate,
             Array<double> vectors) {
  const Point& point = to_point(model, estimate);
  const MatrixView columns = vectors_of(model.design().num_rows(), vectors);
  Call(model,
       arguments)([&](const Context& context) { model.preparation().project(context, point, columns); });
}

std::unique_ptr<Model> with_weights(const Model& model, py::handle weights, int threads, bool use_lapack) {
  const double* values = borrow_or_null<double>(weights, model.design().num_rows());
  return run(threads, use_lapack,
             [&](const Context& context) { return std::make_unique<Model>(context, model, values); });
}

Conditioning conditioning_of_factors(const Model& model) { return {model.design().conditioning().factors}; }

std::unique_ptr<Model> make_model(const DesignSpec& spec, int threads, const Conditioning* conditioning,
                                  bool use_lapack) {
  return run(threads, use_lapack,
             [&](const Context& context) { return std::make_unique<Model>(context, spec, conditioning); });
}

const Binder kModel([](py::module_& module) {
  py::enum_<Derivative>(module, "Derivative")
      .value("score", Derivative::score)
      .value("expected", Derivative::expected)
      .value("observed", Derivative::observed)
      .value("average", Derivative::average);
  py::class_<Model>(module, "Model")
      .def(py::init(&make_model), py::arg("spec"), py::arg("threads"), py::arg("conditioning"),
           py::arg("use_lapack") = false)
      .def("with_weights", with_weights)
      .def("conditioning_of_factors", conditioning_of_factors)
      .def_property_readonly("engine", [](const Model& model) { return model.preparation().kind(); })
      .def_property_readonly("kept", [](const Model& model) { return model.design().fixed().kept; })
      .def_property_readonly("is_imprecise",
                             [](const Model& model) { return model.design().fixed().imprecise; })
      .def_property_readonly("num_estimated",
                             [](const Model& model) { return model.parameters().num_estimated(); })
      .def_property_readonly("num_coordinates",
                             [](const Model& model) { return model.parameters().space().num_parameters(); })
      .def_property_readonly("dense_order",
                             [](const Model& model) { return model.preparation().dense_order(); })
      .def("iteration_work",
           [](const Model& model) {
             return model.preparation().work(model.parameters().space().num_parameters()).iteration;
           })
      .def("suits_iteration",
           [](const Model& model) {
             return IterativePreparation::is_of_use(model.design(), model.parameters());
           })
      .def("null_space", [](const Model& model) { return model.design().fixed().null_space; })
      .def("fit", fit)
      .def("solve", solve)
      .def("differentiate", differentiate)
      .def("largest_ratio", ratio_at)
      .def("residual_parameters", residual_parameters)
      .def("residual_rank", residual_rank)
      .def("transform_residuals", transform_rows, py::arg("call"), py::arg("point"), py::arg("kind"),
           py::arg("vectors"), py::arg("rows") = py::none())
      .def("basis_parameters", basis_parameters)
      .def("describe_residual", describe_residual)
      .def("project", project)
      .def("conditional_modes", modes_at)
      .def("conditional_covariances", effect_covariances);
});

}  // namespace

}  // namespace lmmcore::bindings
