// The dense operations alone, for their tests and for bench/dense_kernels.py.
#include "linalg/dense.h"

#include <pybind11/eigen.h>

#include <chrono>
#include <ctime>

#include "bindings/host.h"

namespace lmmcore::bindings {
namespace {

// `out` comes in as a copy of b.
using Operation = void (*)(const Context&, const Matrix& a, const Matrix& b, Matrix& out);

struct NamedOperation {
  const char* name;
  Operation run;
};

constexpr NamedOperation kOperations[] = {
    {"cholesky",
     [](const Context& context, const Matrix&, const Matrix&, Matrix& out) {
       if (!dense::cholesky(context, out.rows(), out.data(), out.rows()))
         throw Error("Not positive definite.");
     }},
    {"inverse",
     [](const Context& context, const Matrix& a, const Matrix&, Matrix& out) {
       dense::invert_cholesky(context, a.rows(), a.data(), out.data(), a.rows());
     }},
    {"forward",
     [](const Context& context, const Matrix& a, const Matrix&, Matrix& out) {
       dense::solve_forward(context, a.rows(), a.data(), a.rows(), out.rows(), out.data());
     }},
    {"backward",
     [](const Context& context, const Matrix& a, const Matrix&, Matrix& out) {
       dense::solve_backward(context, a.rows(), a.data(), a.rows(), out.rows(), out.data());
     }},
    {"AA'", [](const Context& context, const Matrix& a, const Matrix&,
               Matrix& out) { dense::times_transpose(context, a, a, out.data()); }},
    {"A'A", [](const Context& context, const Matrix& a, const Matrix&,
               Matrix& out) { dense::transpose_times(context, a, a, out.data()); }},
    {"AB'", [](const Context& context, const Matrix& a, const Matrix& b,
               Matrix& out) { dense::times_transpose(context, a, b, out.data()); }},
    {"A'B", [](const Context& context, const Matrix& a, const Matrix& b,
               Matrix& out) { dense::transpose_times(context, a, b, out.data()); }},
};

// The result for square a and b, and the least seconds of the repeats: on the clock, and of all threads.
py::tuple time_dense(const std::string& name, const Matrix& a, const Matrix& b, int threads, bool use_lapack,
                     int repeats) {
  using Clock = std::chrono::steady_clock;
  const auto operation = std::find_if(std::begin(kOperations), std::end(kOperations),
                                      [&](const NamedOperation& each) { return name == each.name; });
  if (operation == std::end(kOperations)) throw py::key_error(name);
  if (a.size() == 0 || a.rows() != a.cols() || b.rows() != a.rows() || b.cols() != a.rows())
    throw py::type_error("expected square matrices of one order");
  Matrix out;
  double seconds = kInfinity, processor_seconds = kInfinity;
  run(threads, use_lapack, [&](Context context) {
    context.lapack_order = 0;
    for (int repeat = 0; repeat < repeats; ++repeat) {
      out = b;
      const std::clock_t ticks = std::clock();
      const Clock::time_point began = Clock::now();
      operation->run(context, a, b, out);
      seconds = std::min(seconds, std::chrono::duration<double>(Clock::now() - began).count());
      processor_seconds =
          std::min(processor_seconds, static_cast<double>(std::clock() - ticks) / CLOCKS_PER_SEC);
    }
  });
  return py::make_tuple(std::move(out), seconds, processor_seconds);
}

const Binder kDense([](py::module_& module) { module.def("time_dense", time_dense); });

}  // namespace
}  // namespace lmmcore::bindings
