#include "bindings/host.h"

#include <chrono>
#include <string>
#include <thread>

#include "bindings/lapack.h"
#include "linalg/cores.h"
#include "linalg/memory.h"
#include "linalg/types.h"

namespace lmmcore::bindings {
namespace {

// Read and written only under the GIL.
const Kernels* chosen_kernels = available_kernels().front();

}  // namespace

Context make_context(int threads, bool use_lapack) {
  using Clock = std::chrono::steady_clock;
  constexpr std::chrono::milliseconds kBetweenChecks(100);
  const auto check_signals = [kBetweenChecks, due = Clock::now() + kBetweenChecks,
                              caller = std::this_thread::get_id()]() mutable {
    if (std::this_thread::get_id() != caller || Clock::now() < due) return;
    const WithGil held;
    run_signal_handlers();
    due = Clock::now() + kBetweenChecks;
  };
  return {std::clamp(threads, 1, 256), chosen_kernels, use_lapack ? lent_lapack() : nullptr,
          lapack_order_for(*chosen_kernels), check_signals};
}

static std::vector<Binder::Function>& binders() {
  static std::vector<Binder::Function> all;
  return all;
}

Binder::Binder(Function bind) { binders().push_back(bind); }

static const Binder kHost([](py::module_& module) {
  module.def("lapack_order", [] { return lapack_order_for(*chosen_kernels); });
  module.def("kernel", [] { return chosen_kernels->name; });
  module.def("kernels", [] {
    py::list names;
    for (const Kernels* kernels : available_kernels()) names.append(kernels->name);
    return names;
  });
  module.def("use_kernel", [](const std::string& name) {
    for (const Kernels* kernels : available_kernels()) {
      if (name == kernels->name) return void(chosen_kernels = kernels);
    }
    throw py::key_error(name);
  });
  module.def("available_memory", available_memory);
  module.def("require_memory", [](double bytes, const std::string& work, const std::string& advice) {
    require_memory(bytes, [&] { return work; }, advice.c_str());
  });
  module.def("available_cores", available_cores);
  module.def("cpu_quota", cpu_quota);
});

}  // namespace lmmcore::bindings

PYBIND11_MODULE(_native, module) {
  namespace py = pybind11;
  py::register_local_exception_translator([](std::exception_ptr thrown) {
    try {
      if (thrown) std::rethrow_exception(thrown);
    } catch (const lmmcore::Error& error) {
      py::set_error(py::module_::import("lmmcore._errors").attr("LmmError"), error.what());
    } catch (const lmmcore::NoRoom& error) {
      py::set_error(py::module_::import("lmmcore._errors").attr("LmmError"), error.what());
    } catch (const std::bad_alloc&) {
      py::set_error(PyExc_MemoryError, "lmmcore ran out of memory. Use fewer threads, or a smaller model.");
    }
  });
  // pybind11 gives up the GIL when it first meets NumPy. That is better done now than in a daemon thread.
  py::dtype::of<double>();
  for (const auto bind : lmmcore::bindings::binders()) bind(module);
}
