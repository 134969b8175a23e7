#include "bindings/calls.h"

#include "fit/algorithms.h"

namespace lmmcore::bindings {
namespace {

Method method_named(const std::string& name) {
  if (name == "reml") return Method::reml;
  if (name == "ml") return Method::ml;
  if (name == "3s") return Method::three_s;
  if (name == "henderson3") return Method::henderson3;
  throw py::value_error("no such method");
}

}  // namespace

Call::Call(const Model& model, const py::tuple& call, Index count)
    : y(borrow_or_null<double>(call[0], count * model.design().num_rows())),
      name(call[1].cast<std::string>()),
      method(method_named(call[2].cast<std::string>())),
      threads(call[3].cast<int>()),
      use_lapack(call[4].cast<bool>()) {}

Request to_request(const Model& model, const Call& call, const py::tuple& options) {
  Request request{call.method,
                  {options[0].cast<double>(), options[1].cast<int>(), {}},
                  options[2].cast<Matrices>(),
                  options[3].cast<std::string>()};
  if (!request.start.empty()) check_shapes(model, request.start, true);
  // A batch would report a refusal as the failure of each fit.
  Algorithm::check(model, request);
  return request;
}

py::list to_python(const Point& point) {
  py::list result;
  for (const auto& [values, vectors] : point) result.append(py::make_tuple(values, vectors));
  return result;
}

Point to_point(const Model& model, const py::list& point) {
  const Point like = model.parameters().space().multiple_of_identity(1);
  if (point.size() != like.size()) throw py::type_error("the point is not this model's");
  Point result;
  for (std::size_t c = 0; c < like.size(); ++c) {
    auto [values, vectors] = point[c].cast<std::pair<Vector, Matrix>>();
    if (values.size() != like[c].values.size() || vectors.rows() != like[c].vectors.rows() ||
        vectors.cols() != like[c].vectors.cols()) {
      throw py::type_error("the point is not this model's");
    }
    result.push_back({std::move(values), std::move(vectors)});
  }
  return result;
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
