#include <pybind11/eigen.h>
#include <pybind11/stl.h>

#include "bindings/host.h"
#include "design/coding.h"
#include "design/compression.h"
#include "design/copying.h"
#include "linalg/buffer.h"
#include "linalg/pivoted_cholesky.h"

namespace lmmcore::bindings {
namespace {

// NumPy's own large arrays do not start on a huge page, and so take hundreds of small ones.
template <class T>
Array<T> new_column(Index num_rows) {
  constexpr Index kManyRows = 1 << 19;
  if (num_rows < kManyRows) return Array<T>(num_rows);
  auto buffer = std::make_unique<Buffer<T>>(num_rows);
  const py::capsule owner(buffer.get(), [](void* owned) { delete static_cast<Buffer<T>*>(owned); });
  return Array<T>(num_rows, buffer.release()->data(), owner);
}

py::tuple snapshot(const py::list& columns, int threads) {
  py::list copies;
  std::vector<ColumnCopy> jobs;
  Index num_rows = 0;
  for (const py::handle given : columns) {
    const bool is_integer = py::isinstance<py::array_t<int64_t>>(given);
    if (!is_integer && !py::isinstance<py::array_t<double>>(given))
      throw py::type_error("expected float64 or int64");
    const auto column = py::reinterpret_borrow<py::array>(given);
    if (jobs.empty()) num_rows = column.size();
    if (column.ndim() != 1 || column.size() != num_rows)
      throw py::type_error("expected vectors of one length");
    Array<double> copy = new_column<double>(num_rows);
    jobs.push_back(
        {static_cast<const char*>(column.data()), column.strides(0), is_integer, copy.mutable_data()});
    copies.append(std::move(copy));
  }
  return py::make_tuple(copies, run(threads, false, [&](const Context& context) {
                          return copy_columns(context, num_rows, jobs);
                        }));
}

// code(context, codes) fills the codes and returns something about each level.
template <class Code>
py::tuple coded(Index num_rows, int threads, Code code) {
  if (num_rows > std::numeric_limits<int32_t>::max())
    throw Error("A column may have at most 2147483647 rows.");
  Array<int32_t> codes = new_column<int32_t>(num_rows);
  int32_t* out = codes.mutable_data();
  const std::vector<int64_t> levels =
      run(threads, false, [&](const Context& context) { return code(context, out); });
  Array<int64_t> found(count_of(levels));  // NumPy's own copy would give up the GIL; see matrices.h.
  std::copy(levels.begin(), levels.end(), found.mutable_data());
  return py::make_tuple(codes, found);
}

// None unless every object is a plain str that UTF-8 can hold.
py::object code_objects(const py::array& objects) {
  constexpr Index kAhead = 16;  // The strings lie scattered over the heap.
  constexpr int kPlain = py::array::c_style | kAligned;
  if (objects.ndim() != 1 || objects.dtype().kind() != 'O' || (objects.flags() & kPlain) != kPlain)
    throw py::type_error("expected a contiguous vector of objects");
  const auto* items = static_cast<PyObject* const*>(objects.data());
  const Index num_rows = objects.size();
  Buffer<int64_t> offsets(num_rows + 1);
  std::string bytes;
  offsets[0] = 0;
  for (Index row = 0; row < num_rows; ++row) {
    if (row + kAhead < num_rows) {
      prefetch(items[row + kAhead]);
      prefetch(items[row + kAhead], sizeof(PyASCIIObject) + 8);
    }
    if (!items[row] || !PyUnicode_CheckExact(items[row])) return py::none();
    Py_ssize_t size = 0;
    const char* text = PyUnicode_AsUTF8AndSize(items[row], &size);
    if (!text) {
      PyErr_Clear();
      return py::none();
    }
    offsets[row + 1] = std::ssize(bytes.append(text, size));
  }
  return coded(num_rows, 1, [&](const Context& context, int32_t* codes) {
    return code_strings(context, num_rows, offsets.data(), bytes.data(), codes);
  });
}

double* borrow_to_write(py::handle array, Index size) {
  borrow<double>(array, size);
  return static_cast<double*>(py::reinterpret_borrow<py::array>(array).mutable_data());
}

Matrix compress_cells(const Array<int32_t>& cells, int num_cells, const py::list& columns, int num_local,
                      py::handle weights) {
  const Index size = cells.size();
  CellRows rows{size, cells.data(), num_cells, {}, num_local, borrow_to_write(weights, size)};
  for (const py::handle column : columns) rows.columns.push_back(borrow_to_write(column, size));
  const auto is_cell = [&](int32_t cell) { return cell >= 0 && cell < num_cells; };
  if (size == 0 || num_local < 0 || num_local > count_of(rows.columns) ||
      !std::all_of(rows.cells, rows.cells + size, is_cell)) {
    throw py::index_error("expected rows, with cells and local columns in range");
  }
  return run(1, false, [&](const Context& context) { return compress_rows(context, rows); });
}

const Binder kArrays([](py::module_& module) {
  module.def("snapshot", snapshot);
  module.def("code_objects", code_objects);
  module.def("compress_cells", compress_cells);
  module.def("code_integers", [](const Array<int64_t>& labels, int threads) {
    return coded(labels.size(), threads, [&](const Context& context, int32_t* codes) {
      return code_integers(context, labels.size(), labels.data(), codes);
    });
  });
  module.def("code_strings", [](const Array<int64_t>& offsets, const Array<uint8_t>& bytes, int threads) {
    const int64_t *first = offsets.data(), *end = first + offsets.size();
    if (first == end || *first < 0 || end[-1] > bytes.size() || !std::is_sorted(first, end)) {
      throw Error("A column of text is corrupt: its offsets lie outside its bytes.");
    }
    return coded(end - first - 1, threads, [&](const Context& context, int32_t* codes) {
      return code_strings(context, end - first - 1, first, reinterpret_cast<const char*>(bytes.data()),
                          codes);
    });
  });
  module.def("pivoted_cholesky", [](const Matrix& symmetric, double tolerance) {
    if (symmetric.rows() != symmetric.cols()) throw py::type_error("expected a square matrix");
    PivotedCholesky result = run(1, false, [&](const Context& context) {
      return pivoted_cholesky(symmetric, [&](const Pivot& pivot) {
        context.poll();
        return pivot.remainder > tolerance * pivot.cancelled;
      });
    });
    return py::make_tuple(std::move(result.factor), result.kept);
  });
});

}  // namespace

}  // namespace lmmcore::bindings
