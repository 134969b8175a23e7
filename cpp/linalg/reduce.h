// Sums over many items that do not depend on the number of threads.
#pragma once

#include <vector>

#include "linalg/buffer.h"
#include "linalg/context.h"
#include "linalg/types.h"

namespace lmmcore {

// A zeroed work area for each thread, made when the thread first asks for it.
template <class T>
class PerWorker {
 public:
  PerWorker(const Context& context, Index size) : size_(size), buffers_(context.threads) {}
  T* operator[](int worker) {
    if (!buffers_[worker].data()) buffers_[worker] = Buffer<T>(size_, T{});
    return buffers_[worker].data();
  }

 private:
  Index size_;
  std::vector<Buffer<T>> buffers_;
};

// Calls body(item, worker, sum) for each item, where `sum` is one of several arrays of `size`
// numbers, and returns their total. `work` is the multiply-adds of all items together.
template <class Body>
Vector sum_over(const Context& context, Index num_items, double work, Index size, Body&& body) {
  constexpr Index kMostNumbers = 4'000'000, kCacheLine = 8;
  const Index affordable = std::min<Index>(kMostNumbers, static_cast<Index>(work / 16)) / (size + 1);
  const int num_tasks = num_tasks_for(work, std::min(num_items, std::clamp<Index>(affordable, 2, 64)));
  const auto add = [&](int task, int worker, double* sum) {
    for (Index item = split_at(num_items, task, num_tasks); item < split_at(num_items, task + 1, num_tasks);
         ++item) {
      if (worker == 0 && item % 64 == 63) context.poll();
      body(item, worker, sum);
    }
  };
  Vector total = Vector::Zero(size);
  if (num_tasks == 1) {
    add(0, 0, total.data());
    return total;
  }
  const Index step = round_up(size, kCacheLine);
  Buffer<double> sums(step * num_tasks);
  parallel_for(context, num_tasks, [&](int task, int worker) {
    std::fill_n(sums.data() + task * step, size, 0.0);
    add(task, worker, sums.data() + task * step);
  });
  for (int task = 0; task < num_tasks; ++task) total += VectorView(sums.data() + task * step, size);
  return total;
}

// Calls body(item, worker) for each item.
template <class Body>
void for_each_item(const Context& context, Index num_items, double work, Body&& body) {
  const int num_tasks = num_tasks_for(work, std::min<Index>(num_items, 256));
  parallel_for(context, num_tasks, [&](int task, int worker) {
    for (Index item = split_at(num_items, task, num_tasks); item < split_at(num_items, task + 1, num_tasks);
         ++item) {
      body(item, worker);
    }
  });
}

}  // namespace lmmcore
