#include "bindings/spec.h"
#include "fit/effects.h"
#include "fit/problem.h"

namespace lmmcore::bindings {
namespace {

py::tuple solution_to_python(Solution solution) {
  py::list roots, conditioned, modes;
  for (int t = 0; t < count_of(solution.roots); ++t) {
    roots.append(std::move(solution.roots[t].given));
    conditioned.append(std::move(solution.roots[t].conditioned));
  }
  for (Matrix& of_term : solution.modes) modes.append(std::move(of_term));
  return py::make_tuple(std::move(solution.coef), std::move(solution.vcov), solution.sigma,
                        solution.criterion, roots, conditioned, modes, to_python(solution.point));
}

py::tuple fit(const Model& model, const py::tuple& arguments, const py::tuple& options,
              const py::object& report) {
  const Call call(model, arguments);
  Request request = to_request(model, call, options);
  if (!report.is_none()) {
    request.settings.report = [&report](int iteration, double value, double gain) {
      const WithGil held;
      call_python(report, iteration, value, gain);
    };
  }
  Fit fit = call([&](const Context& context) { return model.fit(context, call.y, request); });
  if (fit.residual_is_zero) fit.details["no_residual"] = {};
  if (fit.residual_is_singular) fit.details["singular_residual"] = {};
  return py::make_tuple(solution_to_python(std::move(fit.solution)),
                        py::make_tuple(fit.stop, fit.converged, fit.gap, fit.iterations, fit.evaluations,
                                       fit.optima, fit.unidentified, std::move(fit.details)));
}

py::tuple solve(const Model& model, const py::tuple& arguments, const Matrices& covariances) {
  check_shapes(model, covariances, true);
  const Call call(model, arguments);
  return solution_to_python(
      call([&](const Context& context) { return model.solve(context, call.y, call.method, covariances); }));
}

Matrix differentiate(const Model& model, const py::tuple& arguments, const Matrices& covariances,
                     const std::string& kind) {
  check_shapes(model, covariances, true);
  const Call call(model, arguments);
  return call([&](const Context& context) -> Matrix {
    const Derivatives d = model.differentiate(context, call.y, call.method, covariances,
                                              kind == "expected" || kind == "observed");
    if (kind == "score") return d.score();
    return kind == "average" ? d.average() : kind == "expected" ? d.expected() : d.observed();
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

Matrices modes_at(const Model& model, const py::tuple& arguments, const Matrices& given,
                  const Matrices& conditioned, const py::list& estimate) {
  const Call call(model, arguments);
  const std::vector<TermRoot> roots = to_roots(model, given, conditioned);
  const Point point = to_point(model, estimate);
  return call([&](const Context& context) {
    Problem problem(context, model, call.y, model.criterion(call.method));
    problem.evaluate(model.parameters().covariances(roots, point));
    return conditional_modes(context, model, problem.engine(), roots);
  });
}

Matrix effect_covariances(const Model& model, const Matrices& given, const Matrices& conditioned,
                          const py::list& estimate, const std::vector<int>& terms, int threads,
                          bool use_lapack) {
  const std::vector<TermRoot> roots = to_roots(model, given, conditioned);
  const Point point = to_point(model, estimate);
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

Vector residual_parameters(const Model& model, const py::list& estimate) {
  return model.parameters().space().residual_parameters(to_point(model, estimate));
}

// The residuals' C and their strata's variances.
py::tuple describe_residual(const Model& model, const Vector& theta) {
  const Residual* residual = model.parameters().residual();
  if (!residual || residual->size() != theta.size())
    throw py::type_error("expected the residuals' parameters");
  return py::make_tuple(residual->correlations(theta), residual->stratum_variances(theta));
}

// An array with a row for each vector, as columns with an entry for each of the model's rows.
MatrixView vectors_of(const Model& model, Array<double>& vectors) {
  if (vectors.ndim() != 2 || vectors.shape(1) != model.design().num_rows())
    throw py::type_error("expected a column for each row of the model");
  return {vectors.mutable_data(), vectors.shape(1), vectors.shape(0)};
}

void correlate(const Model& model, const py::tuple& arguments, const py::list& estimate,
               Array<double> normals) {
  const Point point = to_point(model, estimate);
  const MatrixView columns = vectors_of(model, normals);
  Call(model,
       arguments)([&](const Context& context) { model.preparation().correlate(context, point, columns); });
}

void project(const Model& model, const py::tuple& arguments, const py::list& estimate,
             Array<double> vectors) {
  const Point point = to_point(model, estimate);
  const MatrixView columns = vectors_of(model, vectors);
  Call(model,
       arguments)([&](const Context& context) { model.preparation().project(context, point, columns); });
}

std::unique_ptr<Model> with_weights(const Model& model, py::handle weights, int threads) {
  const double* values = borrow_or_null<double>(weights, model.design().num_rows());
  return run(threads, false,
             [&](const Context& context) { return std::make_unique<Model>(context, model, values); });
}

Conditioning conditioning_of_factors(const Model& model) { return {model.design().conditioning().factors}; }

std::unique_ptr<Model> make_model(const DesignSpec& spec, int threads, const Conditioning* conditioning) {
  return run(threads, false,
             [&](const Context& context) { return std::make_unique<Model>(context, spec, conditioning); });
}

const Binder kModel([](py::module_& module) {
  py::class_<Model>(module, "Model")
      .def(py::init(&make_model))
      .def("with_weights", with_weights)
      .def("conditioning_of_factors", conditioning_of_factors)
      .def_property_readonly("engine", [](const Model& model) { return model.preparation().kind(); })
      .def("describe",
           [](const Model& model) {
             const Whitening& fixed = model.design().fixed();
             return py::make_tuple(fixed.kept, fixed.imprecise, model.parameters().num_estimated(),
                                   model.parameters().space().num_parameters(),
                                   model.preparation().dense_order());
           })
      .def("null_space", [](const Model& model) { return model.design().fixed().null_space; })
      .def("fit", fit)
      .def("solve", solve)
      .def("differentiate", differentiate)
      .def("largest_ratio", ratio_at)
      .def("residual_parameters", residual_parameters)
      .def("describe_residual", describe_residual)
      .def("correlate", correlate)
      .def("project", project)
      .def("conditional_modes", modes_at)
      .def("conditional_covariances", effect_covariances);
});

}  // namespace

}  // namespace lmmcore::bindings
