#include "bindings/calls.h"

#include "bindings/pickling.h"
#include "fit/algorithms.h"

namespace lmmcore::bindings {
namespace {

void bind_enums(py::module_& module) {
  py::enum_<Method>(module, "Method")
      .value("reml", Method::reml)
      .value("ml", Method::ml)
      .value("3s", Method::three_s)
      .value("henderson3", Method::henderson3);
  py::enum_<Algorithm> algorithms(module, "Algorithm");
  for (int i = 0; i <= static_cast<int>(Algorithm::tsm); ++i)
    algorithms.value(name_of(static_cast<Algorithm>(i)), static_cast<Algorithm>(i));
  py::enum_<Stop> stops(module, "Stop");
  for (int i = 0; i <= static_cast<int>(Stop::effects_absent); ++i)
    stops.value(name_of(static_cast<Stop>(i)), static_cast<Stop>(i));
}

const Binder kCalls([](py::module_& module) {
  using namespace py::literals;
  bind_enums(module);
  py::class_<CallArguments>(module, "Call")
      .def(py::init<py::object, std::string, Method, int, bool>(), "y"_a, "name"_a, "method"_a, "threads"_a,
           "use_lapack"_a);
  py::class_<Options>(module, "Options")
      .def(py::init<Algorithm, double, int, Matrices, uint64_t>(), "algorithm"_a, "tolerance"_a,
           "max_iterations"_a, "start"_a, "seed"_a = 0);
  py::class_<dense::Spectrum>(module, "Spectrum")
      .def("__reduce__", reduce_to_state)
      .def(pickle_by_fields<dense::Spectrum>([](auto& spectrum, auto visit) {
        visit("values", spectrum.values);
        visit("vectors", spectrum.vectors);
      }));
  py::class_<OpaquePoint>(module, "Point")
      .def("__reduce__", reduce_to_state)
      .def(pickle_by_fields<OpaquePoint>([](auto& opaque, auto visit) { visit("cones", opaque.point); }));
});

}  // namespace

Call::Call(const Model& model, const CallArguments& call, Index count)
    : y(borrow_or_null<double>(call.y, count * model.design().num_rows())),
      name(call.name),
      method(call.method),
      threads(call.threads),
      use_lapack(call.use_lapack) {}

Request to_request(const Model& model, const Call& call, const Options& options) {
  Request request{
      call.method, {options.tolerance, options.max_iterations, {}}, options.start, options.algorithm};
  request.seed = options.seed;
  if (!request.start.empty()) check_shapes(model, request.start, true);
  // A batch would report a refusal as the failure of each fit.
  AlgorithmRun::check(model, request);
  return request;
}

const Point& to_point(const Model& model, const OpaquePoint& given) {
  const Point like = model.parameters().space().multiple_of_identity(1);
  const auto have_one_shape = [](const dense::Spectrum& a, const dense::Spectrum& b) {
    return a.values.size() == b.values.size() && a.vectors.rows() == b.vectors.rows() &&
           a.vectors.cols() == b.vectors.cols();
  };
  if (!std::ranges::equal(given.point, like, have_one_shape))
    throw py::type_error("the point is not this model's");
  return given.point;
}

MatrixView vectors_of(Index num_rows, Array<double>& vectors) {
  if (vectors.ndim() != 2 || vectors.shape(1) != num_rows)
    throw py::type_error("expected a column for each row of the model");
  return {vectors.mutable_data(), vectors.shape(1), vectors.shape(0)};
}

void check_shapes(const Model& model, const Matrices& by_term, bool square) {
  const std::vector<TermSpec>& terms = model.design().spec().terms;
  // One more may hold the residuals' parameters.
  bool fits = by_term.size() == terms.size() || (square && by_term.size() == terms.size() + 1);
  for (int t = 0; fits && t < count_of(terms); ++t) {
    fits = by_term[t].rows() == count_of(terms[t].columns) &&
           (!square || by_term[t].cols() == by_term[t].rows());
  }
  if (!fits) throw py::type_error("expected a matrix of the right shape for each term");
}

}  // namespace lmmcore::bindings
