// What a computation may use: threads, vector kernels, LAPACK, and a way to be interrupted.
#pragma once

#include <algorithm>
#include <functional>
#include <string_view>

#include "kernels/dispatch.h"

namespace lmmcore {

// Fortran routines with 32-bit integers, lent by the host program.
struct Lapack {
  void (*dpotrf)(char*, int*, double*, int*, int*);
  void (*dpotri)(char*, int*, double*, int*, int*);
  void (*dtrsm)(char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*);
  void (*dgemm)(char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*,
                int*);
  void (*dsyrk)(char*, char*, int*, int*, double*, double*, int*, double*, double*, int*);
  void (*dsyevd)(char*, char*, int*, double*, int*, double*, double*, int*, int*, int*, int*);
};

// The order from which LAPACK is used. It is somewhat faster below this too, but its last bits depend on its
// number of threads, and loading it takes longer than a small fit. See docs/performance.md.
inline Index lapack_order_for(const Kernels& kernels) {
  return std::string_view(kernels.name) == "portable" ? 384 : 2048;
}

struct Context {
  int threads = 1;
  const Kernels* kernels = available_kernels().front();
  const Lapack* lapack = nullptr;
  Index lapack_order = lapack_order_for(*kernels);  // smaller matrices stay with the kernels
  // Called now and then on the calling thread. It stops the computation by throwing.
  std::function<void()> interrupt;

  void poll() const {
    if (interrupt) interrupt();
  }
  int workers(int num_tasks) const { return std::max(1, std::min(threads, num_tasks)); }
};

// How many tasks to split `work` (multiply-adds, roughly) into. It does not depend on the number of
// threads, so neither do sums that are added task by task. Small work is one task and starts no thread.
inline int num_tasks_for(double work, Index most = 64) {
  constexpr double kWorkPerTask = 4e5;
  return static_cast<int>(std::max(1.0, std::min(work / kWorkPerTask, static_cast<double>(most))));
}

// The start of part `task` when `size` items are split into `num_tasks` parts.
inline Index split_at(Index size, int task, int num_tasks) { return size * task / num_tasks; }

void run_on_threads(const Context& context, int num_tasks, const std::function<void(int, int)>& body);

// Calls body(task, worker) for each task, with worker < context.workers(num_tasks). Threads live for
// one call only, so a forked process inherits none. A call from within a task starts no more.
template <class Body>
void parallel_for(const Context& context, int num_tasks, Body&& body) {
  if (context.workers(num_tasks) > 1) return run_on_threads(context, num_tasks, std::ref(body));
  for (int task = 0; task < num_tasks; ++task) {
    if (task > 0) context.poll();
    body(task, 0);
  }
}

}  // namespace lmmcore
