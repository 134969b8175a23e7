// Fits whose levels are held elsewhere.
#include "bindings/variability.h"
#include "fit/response_error.h"
#include "fit/saturation.h"
#include "fit/unidentified.h"

namespace lmmcore::bindings {
namespace {

// The engine of one grouping, from the sums of a Python object (core/_level_sums.py). It needs the GIL.
class RemoteEngine : public Solver {
 public:
  RemoteEngine(py::object sums, const Criterion& criterion)
      : sums_(std::move(sums)),
        criterion_(
            py::make_tuple(criterion.restricted, criterion.degrees, criterion.sigma, criterion.constant)),
        profiled_(criterion.profiled()) {}

  double evaluate(const Covariances& covariances) override {
    const py::tuple found = call_python(sums_.attr("evaluate"), covariances[0], criterion_);
    noise_ = found[1].cast<double>();
    return found[0].cast<double>();
  }
  double noise() const override { return noise_; }
  Derivatives differentiate(const Directions& directions, Detail) override {
    const py::tuple d = call_python(sums_.attr("differentiate"), directions[0], criterion_);
    return {d[0].cast<Vector>(), d[1].cast<Vector>(), d[2].cast<Matrix>(),
            d[3].cast<Matrix>(), profiled_,           std::vector<bool>(directions[0].cols(), true)};
  }
  ContrastDerivatives differentiate_contrasts(const Directions& directions, const Matrix& contrasts,
                                              const Matrix& combinations) override {
    const py::tuple d =
        call_python(sums_.attr("differentiate_contrasts"), directions[0], contrasts, combinations);
    return {d[0].cast<Matrix>(), d[1].cast<Matrices>(), d[2].cast<Matrix>()};
  }
  // An exchange with the workers costs the same whatever is asked, so nothing is worth saving.
  Work work(int) const override { return {0, 0}; }

  double residual_squares() const override {
    return sums_.attr("last").attr("residual_squares").cast<double>();
  }
  double total_squares() const override { return sums_.attr("last").attr("total_squares").cast<double>(); }
  double residual_variance() const override { throw py::type_error("the sums give the solution"); }
  Gram gram(const Covariances&) override { throw py::type_error("the sums give the solution"); }
  Vector fixed_effects() override { throw py::type_error("the sums give the solution"); }
  Matrix fixed_factor() const override { throw py::type_error("the sums give the solution"); }
  std::vector<Matrix> scores() override { throw py::type_error("the sums give the solution"); }
  std::vector<Matrix> conditional_covariances() override {
    throw py::type_error("the sums give the solution");
  }

 private:
  py::object sums_;
  py::tuple criterion_;
  double profiled_, noise_ = 0;
};

// `outline` has the cross-products of all rows, but not their levels. It gives the conditioning, the
// parameters and the criterion's constants.
struct RemoteModel {
  RemoteModel(const Model& model, double num_levels, py::object level_sums)
      : outline(model), space(model.parameters().space()), sums(std::move(level_sums)) {
    if (space.factor_sizes.size() != 1 || model.design().spec().terms.empty())
      throw py::type_error("expected a model with one grouping");
    for (Cone& cone : space.cones) {
      cone.num_levels = num_levels;
      cone.resolution = num_levels / static_cast<double>(model.design().num_observations());
    }
    space.is_saturated = !space.sigma_is_known &&
                         model.design().fixed().rank() + num_levels * space.factor_sizes[0] >= space.num_rows;
  }

  const Model& outline;
  Space space;
  py::object sums;
};

// The criterion, the point, the roots by term, and the report. The sums are left at the estimate.
py::tuple fit_remote(const RemoteModel& model, const py::tuple& arguments, const py::tuple& options,
                     double effective_levels, const py::object& report) {
  const Call call(model.outline, arguments);
  const Parameters& parameters = model.outline.parameters();
  Request request = to_request(model.outline, call, options);
  if (!report.is_none()) {
    request.settings.report = [&](int step, double value, double gain) {
      call_python(report, step, value, gain);
    };
  }
  const Context context = make_context(1, false);
  RemoteEngine engine(model.sums, model.outline.criterion(call.method));
  Space space = model.space;
  for (Cone& cone : space.cones) cone.level_sizes.effective_count = effective_levels;
  Search search =
      request.start.empty()
          ? search_from_all_starts(context, engine, model.outline.criterion(call.method), space,
                                   request.settings)
          : search_from(context, engine, space, request.settings, parameters.point_at(request.start));
  Optimum& best = search.best;
  const bool is_runaway = hold_runaway(engine, space, best);
  py::list given, conditioned, optima;
  optima.append(best.value);
  for (const double value : search.others) optima.append(value);
  const std::vector<TermRoot> roots = parameters.roots(best.point);
  for (int t = 0; t < count_of(roots); ++t) {
    given.append(Matrix(roots[t].given));
    conditioned.append(Matrix(roots[t].conditioned));
  }
  const std::vector<int> unidentified = unidentified_terms(parameters, count_of(roots), search.is_confounded);
  return py::make_tuple(
      best.value, to_python(best.point), given, conditioned,
      py::make_tuple(is_runaway ? "saturated" : name_of(best.stop), best.converged() && !is_runaway, best.gap,
                     best.iterations, search.evaluations, optima, unidentified));
}

py::tuple remote_parameter_covariances(const RemoteModel& model, const py::tuple& arguments,
                                       const py::list& estimate) {
  const Criterion criterion = model.outline.criterion(Call(model.outline, arguments).method);
  const Point point = to_point(model.outline, estimate);
  RemoteEngine engine(model.sums, criterion);
  engine.evaluate(model.space.covariances(point));
  return to_python(variability(make_context(1, false), engine, criterion, Chart(model.space, point), true));
}

py::list remote_contrasts(const RemoteModel& model, const py::tuple&, const py::list& estimate,
                          const Matrix& contrasts, Index block, const Matrix& combinations) {
  const Point point = to_point(model.outline, estimate);
  RemoteEngine engine(model.sums, model.outline.criterion(Method::ml));
  engine.evaluate(model.space.covariances(point));
  return to_python(contrast_blocks(make_context(1, false), model.outline.design(), engine,
                                   Chart(model.space, point), contrasts, block, combinations));
}

Matrices remote_jacobians(const RemoteModel& model, const py::list& estimate) {
  const Point point = to_point(model.outline, estimate);
  return Chart(model.space, point).term_jacobians(model.outline.design().spec().terms);
}

// The fixed columns' map, and the first grouping's loadings and dependent columns.
py::tuple conditioning_of(const Model& model) {
  const Factor& factor = model.design().factors()[0];
  return py::make_tuple(Matrix(model.design().fixed().map), Matrix(factor.loadings), factor.is_dependent);
}

const Binder kRemote([](py::module_& module) {
  py::class_<RemoteModel>(module, "RemoteModel")
      .def(py::init<const Model&, double, py::object>(), py::keep_alive<1, 2>())
      .def("fit", fit_remote);
  module.def("conditioning_of", conditioning_of);
  using Cause = ResponseError::Cause;
  module.attr("RESPONSE_CONSTANT") = std::string(ResponseError(Cause::constant).what());
  module.attr("RESPONSE_NO_RESIDUAL") = std::string(ResponseError(Cause::no_residual).what());
  module.attr("RESPONSE_OUT_OF_RANGE") = std::string(ResponseError(Cause::out_of_range).what());
  // Overloads of the functions on a Model.
  module.def("parameter_covariances", remote_parameter_covariances);
  module.def("differentiate_contrasts", remote_contrasts);
  module.def("covariance_jacobians", remote_jacobians);
});

}  // namespace
}  // namespace lmmcore::bindings
