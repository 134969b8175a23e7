#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// The caller keeps the arrays alive and unchanged for as long as the model.
std::unique_ptr<Model> make_model(Index num_rows, int num_columns, const py::list& dense,
                                  const py::list& sparse, const py::list& terms, py::handle weights,
                                  std::optional<double> sigma, int threads, Index num_compressed,
                                  double log_weights) {
  DesignSpec spec{num_rows, {num_columns, {}, {}, {}}, {}, borrow_or_null<double>(weights, num_rows), sigma};
  spec.num_compressed = num_compressed;
  spec.compressed_log_weights = log_weights;
  const auto check_position = [&](int position, int least) {
    if (position < least || position >= num_columns)
      throw py::index_error("a column's position is out of range");
    return position;
  };
  for (const py::handle item : dense) {
    const auto column = item.cast<py::tuple>();
    std::vector<int>& positions = spec.fixed.positions;
    positions.push_back(check_position(column[0].cast<int>(), positions.empty() ? 0 : positions.back() + 1));
    spec.fixed.dense.push_back(borrow_or_null<double>(column[1], num_rows));
  }
  for (const py::handle item : sparse) {
    const auto part = item.cast<py::tuple>();
    spec.fixed.sparse.push_back({check_position(part[0].cast<int>(), 0), borrow<int32_t>(part[1], num_rows),
                                 borrow_or_null<double>(part[2], num_rows)});
  }
  for (const py::handle item : terms) {
    const auto term = item.cast<py::tuple>();
    spec.terms.push_back({term[0].cast<std::string>(),
                          borrow<int32_t>(term[1], num_rows),
                          term[2].cast<int>(),
                          {},
                          term[4].cast<std::string>(),
                          term[5].cast<bool>()});
    for (const py::handle column : term[3])
      spec.terms.back().columns.push_back(borrow_or_null<double>(column, num_rows));
  }
  return run(threads, false,
             [&](const Context& context) { return std::make_unique<Model>(context, std::move(spec)); });
}

py::tuple solution_to_python(Solution solution) {
  py::list roots, conditioned, modes;
  for (int t = 0; t < count_of(solution.roots); ++t) {
    roots.append(std::move(solution.roots[t].given));
    conditioned.append(std::move(solution.roots[t].conditioned));
    modes.append(std::move(solution.modes[t]));
  }
  return py::make_tuple(std::move(solution.coef), std::move(solution.vcov), solution.sigma,
                        solution.criterion, roots, conditioned, modes, to_python(solution.point));
}

py::tuple fit(const Model& model, const py::tuple& arguments, const py::tuple& options,
              const py::object& report) {
  const Call call(model, arguments);
  Request request = to_request(model, call, options);
  if (!report.is_none()) {
    request.settings.report = [&report](int iteration, double value, double gain) {
      const py::gil_scoped_acquire held;
      report(iteration, value, gain);
    };
  }
  Fit fit = call([&](const Context& context) { return model.fit(context, call.y, request); });
  return py::make_tuple(solution_to_python(std::move(fit.solution)),
                        py::make_tuple(fit.stop, fit.converged, fit.gap, fit.iterations, fit.evaluations,
                                       fit.optima, fit.unidentified));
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

Matrix conditional_covariances(const Model& model, const Matrices& given, const Matrices& conditioned,
                               const std::vector<int>& terms, int threads, bool use_lapack) {
  check_shapes(model, given, false);
  std::vector<TermRoot> roots;
  for (int t = 0; t < count_of(given); ++t) {
    const Factor& factor = model.design().factors()[model.parameters().factor_of(t)];
    if (conditioned.at(t).rows() != factor.size() || conditioned[t].cols() != given[t].cols()) {
      throw py::type_error("the roots are not this model's");
    }
    roots.push_back({given[t], conditioned[t]});
  }
  for (const int t : terms) {
    if (t < 0 || t >= count_of(given)) throw py::index_error("no such term");
  }
  return run(threads, use_lapack,
             [&](const Context& context) { return model.conditional_covariances(context, roots, terms); });
}

double largest_ratio(const Model& model, const Matrices& given) {
  check_shapes(model, given, false);
  std::vector<TermRoot> roots;
  for (const Matrix& root : given) roots.push_back({root, {}});
  return run(1, false, [&](const Context& context) { return model.largest_ratio(context, roots); });
}

const Binder kModel([](py::module_& module) {
  py::class_<Model>(module, "Model")
      .def(py::init(&make_model))
      .def("describe",
           [](const Model& model) {
             const Whitening& fixed = model.design().fixed();
             return py::make_tuple(fixed.kept, fixed.imprecise,
                                   model.parameters().given_space().num_parameters(),
                                   model.parameters().space().num_parameters(),
                                   model.design().products().layout.pattern.tail_order());
           })
      .def("null_space", [](const Model& model) { return model.design().fixed().null_space; })
      .def("fit", fit)
      .def("solve", solve)
      .def("differentiate", differentiate)
      .def("largest_ratio", largest_ratio)
      .def("conditional_covariances", conditional_covariances);
});

}  // namespace

}  // namespace lmmcore::bindings
