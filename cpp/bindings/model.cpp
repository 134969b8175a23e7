#include "bindings/calls.h"
#include "engine/marginal.h"
#include "fit/problem.h"

namespace lmmcore::bindings {
namespace {

// From (row starts, columns, values).
std::shared_ptr<const Known> to_known(const py::tuple& rows, int num_levels) {
  const int64_t* start = borrow<int64_t>(rows[0], num_levels + 1);
  const Index size = start[num_levels];
  const int32_t* columns = borrow<int32_t>(rows[1], size);
  const double* values = borrow<double>(rows[2], size);
  if (start[0] != 0 || !std::is_sorted(start, start + num_levels + 1) ||
      !std::all_of(columns, columns + size, [&](int32_t at) { return at >= 0 && at < num_levels; })) {
    throw py::index_error("a sparse matrix is corrupt");
  }
  return std::make_shared<Known>(
      Known{{start, start + num_levels + 1}, {columns, columns + size}, {values, values + size}});
}

ResidualSpec to_residual(const py::tuple& given, Index num_rows) {
  ResidualSpec spec{given[0].cast<std::string>(), borrow_or_null<int32_t>(given[1], num_rows),
                    given[2].cast<int>(),         borrow_or_null<double>(given[3], num_rows),
                    given[4].cast<int>(),         borrow_or_null<int32_t>(given[5], num_rows),
                    given[6].cast<int>()};
  if (spec.structure.empty() != !spec.groups || !spec.groups != !spec.times)
    throw py::type_error("expected groups and times with a structure");
  return spec;
}

// The caller keeps the arrays alive and unchanged for as long as the model.
std::unique_ptr<Model> make_model(Index num_rows, int num_columns, const py::list& dense,
                                  const py::list& sparse, const py::list& terms, py::handle weights,
                                  std::optional<double> sigma, int threads, const py::object& residual,
                                  Index num_compressed, double log_weights) {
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
  std::map<PyObject*, std::shared_ptr<const Known>> known;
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
    TermSpec& added = spec.terms.back();
    for (auto& [parameter, matrix] : term[6].cast<std::vector<std::pair<int, Matrix>>>()) {
      if (parameter < 0 || matrix.rows() != count_of(added.columns) || matrix.cols() != matrix.rows())
        throw py::type_error("expected a basis of the term's size");
      added.basis.push_back({parameter, std::move(matrix)});
    }
    if (term[7].is_none()) continue;
    std::shared_ptr<const Known>& shared = known[term[7].ptr()];
    added.known = shared = shared ? shared : to_known(term[7], added.num_levels);
  }
  if (!residual.is_none()) spec.residual = to_residual(residual, num_rows);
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

Matrix conditional_covariances(const Model& model, const Matrices& given, const Matrices& conditioned,
                               const py::list& estimate, const std::vector<int>& terms, int threads,
                               bool use_lapack) {
  check_shapes(model, given, false);
  std::vector<TermRoot> roots;
  for (int t = 0; t < count_of(given); ++t) {
    const Factor& factor = model.design().factors()[model.parameters().factor_of(t)];
    if (conditioned.at(t).rows() != factor.size() || conditioned[t].cols() != given[t].cols()) {
      throw py::type_error("the roots are not this model's");
    }
    roots.push_back({given[t], conditioned[t]});
  }
  const Point point = to_point(model, estimate);
  for (const int t : terms) {
    if (t < 0 || t >= count_of(given)) throw py::index_error("no such term");
  }
  return run(threads, use_lapack, [&](const Context& context) {
    return model.conditional_covariances(context, roots, point, terms);
  });
}

double largest_ratio(const Model& model, const Matrices& given) {
  check_shapes(model, given, false);
  std::vector<TermRoot> roots;
  for (const Matrix& root : given) roots.push_back({root, {}});
  return run(1, false, [&](const Context& context) { return model.largest_ratio(context, roots); });
}

// The residuals' correlations and their strata's scales.
py::tuple describe_residual(const Model& model, const py::list& estimate) {
  const Point point = to_point(model, estimate);
  const Residual* residual = model.parameters().residual();
  if (!residual) throw py::type_error("the residuals have no structure");
  const Vector theta = residual->curve()->size() > 0 ? point.back().values : Vector();
  return py::make_tuple(residual->correlations(theta), residual->scales(theta));
}

// In place; a row for each replicate.
void correlate(const Model& model, const py::tuple& arguments, const py::list& estimate,
               Array<double> normals) {
  const Call call(model, arguments);
  const Point point = to_point(model, estimate);
  if (!model.design().blocks() || normals.ndim() != 2 || normals.shape(1) != model.design().num_rows())
    throw py::type_error("expected a marginal model, and a column for each row");
  double* values = normals.mutable_data();
  const Index count = normals.shape(0);
  call([&](const Context& context) {
    Problem problem(context, model, nullptr, model.criterion(Method::ml));
    problem.evaluate(model.parameters().space().covariances(point));
    static_cast<Marginal&>(problem.engine()).correlate(values, count);
  });
}

const Binder kModel([](py::module_& module) {
  py::class_<Model>(module, "Model")
      .def(py::init(&make_model))
      .def("describe",
           [](const Model& model) {
             const Whitening& fixed = model.design().fixed();
             return py::make_tuple(
                 fixed.kept, fixed.imprecise, model.parameters().given_space().num_parameters(),
                 model.parameters().space().num_parameters(),
                 model.design().blocks() ? model.design().blocks()->largest()
                                         : model.design().products().layout.pattern.tail_order());
           })
      .def("null_space", [](const Model& model) { return model.design().fixed().null_space; })
      .def("fit", fit)
      .def("solve", solve)
      .def("differentiate", differentiate)
      .def("largest_ratio", largest_ratio)
      .def("describe_residual", describe_residual)
      .def("correlate", correlate)
      .def("conditional_covariances", conditional_covariances);
});

}  // namespace

}  // namespace lmmcore::bindings
