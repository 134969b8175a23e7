#include "linalg/context.h"

#include <atomic>
#include <exception>
#include <system_error>
#include <thread>
#include <vector>

namespace lmmcore {
namespace {

thread_local bool is_worker = false;

}  // namespace

void run_on_threads(const Context& context, int num_tasks, const std::function<void(int, int)>& body) {
  if (is_worker) {  // The threads are busy already.
    for (int task = 0; task < num_tasks; ++task) body(task, 0);
    return;
  }
  const int num_workers = context.workers(num_tasks);
  std::atomic<int> next{0};
  std::vector<std::exception_ptr> failures(num_workers);
  const auto work = [&](int worker) {
    is_worker = true;
    try {
      for (int task; (task = next++) < num_tasks;) {
        body(task, worker);
        if (worker == 0) context.poll();
      }
    } catch (...) {
      failures[worker] = std::current_exception();
      next = num_tasks;
    }
    is_worker = false;
  };
  std::vector<std::thread> threads;
  threads.reserve(num_workers);
  try {
    for (int worker = 1; worker < num_workers; ++worker) threads.emplace_back(work, worker);
  } catch (const std::system_error&) {
    // The system has no more threads to give; those that started take all the tasks.
  }
  work(0);
  for (auto& thread : threads) thread.join();
  for (const auto& failure : failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace lmmcore
