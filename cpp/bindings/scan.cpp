#include "batch/scan.h"

#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// The options start at the estimate. `codes` has each row's unit.
std::unique_ptr<Scanner> new_scanner(const Model& model, const CallArguments& arguments,
                                     const Options& options, const OpaquePoint& estimate,
                                     bool is_only_optimum, py::handle codes, int num_units,
                                     Matrix multipliers) {
  const Call call(model, arguments);
  const Index n = model.design().num_rows();
  if (!call.y || options.start.size() < model.design().spec().terms.size() || multipliers.rows() != n ||
      multipliers.cols() < 1 || multipliers.cols() > 2)
    throw py::type_error("expected a response, a start, and one or two multipliers for each row");
  const int32_t* units = borrow<int32_t>(codes, n);
  check_codes(units, n, 0, num_units);
  return std::make_unique<Scanner>(
      model, call.y, NullFit{to_request(model, call, options), to_point(model, estimate), is_only_optimum},
      Units{num_units, {units, units + n}, std::move(multipliers)});
}

Predictors::Type type_of(const py::array& matrix) {
  if (py::isinstance<py::array_t<int8_t>>(matrix)) return Predictors::Type::int8;
  if (py::isinstance<py::array_t<uint8_t>>(matrix)) return Predictors::Type::uint8;
  if (py::isinstance<py::array_t<float>>(matrix)) return Predictors::Type::float32;
  if (py::isinstance<py::array_t<double>>(matrix)) return Predictors::Type::float64;
  throw py::type_error("expected int8, uint8, float32 or float64");
}

// `places` has each unit's row of the matrix, and `columns` those to scan, ascending.
ScanResults scan_columns(const Scanner& scanner, const py::array& matrix, py::handle places,
                         const py::array& columns, bool imputes, bool refits, int threads, bool use_lapack) {
  const Index num_units = scanner.units().count;
  const int64_t *rows = borrow<int64_t>(places, num_units),
                *chosen = borrow<int64_t>(columns, columns.size());
  const auto are_below = [](const int64_t* numbers, Index count, Index end) {
    return std::all_of(numbers, numbers + count, [&](int64_t number) { return number >= 0 && number < end; });
  };
  if (matrix.ndim() != 2 || !are_below(rows, num_units, matrix.shape(0)) ||
      !are_below(chosen, columns.size(), matrix.shape(1)))
    throw py::type_error("expected rows and columns of the matrix");
  const Predictors predictors{type_of(matrix),
                              static_cast<const char*>(matrix.data()),
                              matrix.strides(0),
                              matrix.strides(1),
                              rows,
                              {chosen, chosen + columns.size()},
                              imputes};
  return run(threads, use_lapack, [&](const Context& context) {
    return refits ? scanner.refitted(context, predictors) : scanner.held(context, predictors);
  });
}

const Binder kScan([](py::module_& module) {
  py::class_<ScanResults>(module, "ScanResults")
      .def_readonly("estimate", &ScanResults::estimate)
      .def_readonly("se", &ScanResults::se)
      .def_readonly("df", &ScanResults::df)
      .def_readonly("status", &ScanResults::status);
  py::class_<Scanner>(module, "Scanner")
      .def(py::init(&new_scanner), py::keep_alive<1, 2>(), py::keep_alive<1, 3>())
      .def("prepare",
           [](Scanner& scanner, Index count, int threads, bool use_lapack) {
             return run(threads, use_lapack,
                        [&](const Context& context) { return scanner.prepare(context, count); });
           })
      .def("scan", scan_columns);
});

}  // namespace
}  // namespace lmmcore::bindings
