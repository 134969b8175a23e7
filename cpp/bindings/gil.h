// Giving up the GIL, taking it back, and calling Python. Use these in place of pybind11's own.
//
// Once the interpreter has begun to exit, Python before 3.14 ends any other thread that asks for the GIL,
// by unwinding its stack. That aborts the process in a destructor, and frees Python objects without the
// GIL elsewhere. Here such a thread sleeps until the process ends, as it does from 3.14 on.
#pragma once

#include <pybind11/pybind11.h>

namespace lmmcore::bindings {

namespace py = pybind11;

// Other Python threads run while this lives.
class WithoutGil {
 public:
  WithoutGil();
  WithoutGil(const WithoutGil&) = delete;
  ~WithoutGil();
};

// The GIL is held while this lives, whether or not a WithoutGil gave it up. Only for the thread that Python
// called, not for the core's workers.
class WithGil {
 public:
  WithGil();
  WithGil(const WithGil&) = delete;
  ~WithGil();

 private:
  bool was_released_;
};

// These run Python code, which may give up the GIL at any point. The caller holds it.
py::object call_python_with(py::handle function, const py::tuple& arguments);
template <class... Arguments>
py::object call_python(py::handle function, Arguments&&... arguments) {
  return call_python_with(function, py::make_tuple(std::forward<Arguments>(arguments)...));
}
// Throws what a handler raises, such as KeyboardInterrupt.
void run_signal_handlers();

}  // namespace lmmcore::bindings
