#include "bindings/gil.h"

#include <chrono>
#include <stdexcept>
#include <thread>
#include <utility>

namespace lmmcore::bindings {
namespace {

// Not null while this thread has given up the GIL. Looking the state up instead, as PyGILState_Ensure does,
// reads an interpreter that may be gone.
thread_local PyThreadState* released_state = nullptr;

// Functions of Python's C interface throw nothing, so only the end of the thread unwinds through one.
// It is not inlined, since a compiler may drop the cleanup inside a destructor, which cannot throw.
template <class Enter>
PYBIND11_NOINLINE void sleep_if_ended_in(Enter enter) {
  struct Guard {
    bool has_returned = false;
    ~Guard() {
      while (!has_returned) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } guard;
  enter();
  guard.has_returned = true;
}

void release_gil() { released_state = PyEval_SaveThread(); }

void retake_gil() {
  sleep_if_ended_in([] { PyEval_RestoreThread(std::exchange(released_state, nullptr)); });
}

}  // namespace

WithoutGil::WithoutGil() { release_gil(); }
WithoutGil::~WithoutGil() { retake_gil(); }

WithGil::WithGil() : was_released_(released_state != nullptr) {
  if (was_released_) {
    retake_gil();
  } else if (!PyGILState_Check()) {
    throw std::logic_error("a worker thread of the core called Python");
  }
}

WithGil::~WithGil() {
  if (was_released_) release_gil();
}

py::object call_python_with(py::handle function, const py::tuple& arguments) {
  PyObject* result = nullptr;
  sleep_if_ended_in([&] { result = PyObject_CallObject(function.ptr(), arguments.ptr()); });
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

void run_signal_handlers() {
  int status = 0;
  sleep_if_ended_in([&] { status = PyErr_CheckSignals(); });
  if (status != 0) throw py::error_already_set();
}

}  // namespace lmmcore::bindings
