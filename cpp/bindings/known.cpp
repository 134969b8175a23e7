// KnownLevels, and the matrices that it is made from.
#include "bindings/spec.h"

namespace lmmcore::bindings {
namespace {

template <class T>
std::vector<T> copy_of(py::handle given) {
  const auto array = given.cast<py::array_t<T, py::array::c_style | py::array::forcecast | kAligned>>();
  return {array.data(), array.data() + array.size()};
}

std::shared_ptr<KnownLevels> from_precision(py::handle matrix, std::optional<Vector> variances,
                                            double log_det, int threads, bool use_lapack) {
  SparseRows precision = to_sparse_rows(matrix);
  std::optional<KnownLevels::Summary> summary;
  if (variances && variances->size() != precision.size())
    throw py::type_error("expected a variance for each level");
  if (variances) summary = {std::move(*variances), log_det};
  return run(threads, use_lapack, [&](const Context& context) {
    return KnownLevels::from_precision(context, std::move(precision), std::move(summary));
  });
}

template <auto Map>
Matrix map_rows(const KnownLevels& known, const Matrix& rows, int threads, bool use_lapack) {
  if (rows.cols() != known.size()) throw py::type_error("expected a column for each level");
  return run(threads, use_lapack, [&](const Context& context) { return (known.*Map)(context, rows); });
}

const Binder kKnown([](py::module_& module) {
  py::class_<KnownLevels, std::shared_ptr<KnownLevels>>(module, "KnownLevels")
      .def_static("from_covariance",
                  [](py::handle matrix) { return KnownLevels::from_covariance(to_sparse_rows(matrix)); })
      .def_static("from_precision", from_precision)
      .def("variances", [](const KnownLevels& known) { return Vector(known.variances()); })
      .def("times", map_rows<&KnownLevels::times>)
      .def("correlate", map_rows<&KnownLevels::correlate>);
  module.def("lapack_spectrum_order", [] { return dense::kLapackSpectrumOrder; });
});

}  // namespace

SparseRows to_sparse_rows(py::handle matrix) {
  const auto [size, width] = matrix.attr("shape").cast<std::pair<int, int>>();
  if (size != width) throw py::type_error("expected a square matrix");
  if (py::isinstance<py::array>(matrix)) {
    SparseRows rows{{0}, {}, copy_of<double>(matrix)};
    for (int row = 0; row < size; ++row) rows.start.push_back(rows.start.back() + size);
    return rows;
  }
  SparseRows rows{copy_of<int64_t>(matrix.attr("indptr")), copy_of<int32_t>(matrix.attr("indices")),
                  copy_of<double>(matrix.attr("data"))};
  if (rows.size() != size || rows.start[0] != 0 || !std::ranges::is_sorted(rows.start) ||
      rows.start.back() != std::ssize(rows.columns) || rows.values.size() != rows.columns.size() ||
      !std::ranges::all_of(rows.columns, [end = size](int32_t at) { return at >= 0 && at < end; })) {
    throw py::index_error("a sparse matrix is corrupt");
  }
  return rows;
}

}  // namespace lmmcore::bindings
