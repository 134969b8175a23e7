// OpenBLAS stops its threads before a fork and frees its memory at exit, even under a call in progress, which
// then hangs or crashes. So each call passes a gate, and a fork or an exit closes it and waits for those
// inside.
#include "bindings/lapack.h"

#include <atomic>
#include <chrono>
#include <thread>

#include "bindings/host.h"

#if defined(__unix__) || defined(__APPLE__)
#include <pthread.h>
#endif

namespace lmmcore::bindings {
namespace {

// It polls, because a mutex or a condition variable that other threads wait on is of no use in a forked
// child.
class Gate {
 public:
  void enter() {
    ++num_inside_;
    while (num_closers_ > 0) {
      --num_inside_;
      wait_for_zero(num_closers_);
      ++num_inside_;
    }
  }
  void leave() { --num_inside_; }

  void close() {
    ++num_closers_;
    wait_for_zero(num_inside_);
  }
  void reopen() { --num_closers_; }
  void forget_other_threads() {
    num_inside_ = 0;
    num_closers_ = 0;
  }

 private:
  static void wait_for_zero(const std::atomic<int>& count) {
    while (count > 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }

  std::atomic<int> num_inside_{0}, num_closers_{0};
};

Gate gate;
Lapack scipy_routines, gated_routines;
bool is_lent = false;

template <auto Routine>
void take_routine(const py::dict& capsules, const char* name) {
  auto& routine = scipy_routines.*Routine;
  routine = reinterpret_cast<std::remove_reference_t<decltype(routine)>>(
      capsules[name].cast<py::capsule>().get_pointer());
  gated_routines.*Routine = [](auto... arguments) {
    gate.enter();
    (scipy_routines.*Routine)(arguments...);
    gate.leave();
  };
}

void lend_lapack(const py::dict& capsules) {
  if (is_lent) return;
  take_routine<&Lapack::dpotrf>(capsules, "dpotrf");
  take_routine<&Lapack::dpotri>(capsules, "dpotri");
  take_routine<&Lapack::dtrsm>(capsules, "dtrsm");
  take_routine<&Lapack::dgemm>(capsules, "dgemm");
  take_routine<&Lapack::dsyrk>(capsules, "dsyrk");
  take_routine<&Lapack::dsyevd>(capsules, "dsyevd");
#if defined(__unix__) || defined(__APPLE__)
  // The handler that is registered last runs first, and the library has registered its own by now.
  pthread_atfork([] { gate.close(); }, [] { gate.reopen(); }, [] { gate.forget_other_threads(); });
#endif
  // This runs after all Python code, so a function of `atexit` can still wait for a fit.
  Py_AtExit([] { gate.close(); });
  is_lent = true;
}

const Binder kLapack([](py::module_& module) { module.def("lend_lapack", lend_lapack); });

}  // namespace

const Lapack* lent_lapack() { return is_lent ? &gated_routines : nullptr; }

}  // namespace lmmcore::bindings
