// What the loops over many fits share. The threads share out whole fits, so a result is that of the single
// fit, whatever their number.
#pragma once

#include <atomic>

#include "fit/model.h"

namespace lmmcore {

// The last two are for predictors alone.
enum class Status : int8_t {
  ok,
  not_converged,
  constant,
  no_residual,
  out_of_range,
  infinite,
  too_few_rows,
  rank_lost,
  missing,
  aliased
};

// That which fit() returns, or the cause for which it refuses the response.
template <class Body>
Status status_of(Body fit) {
  try {
    return fit();
  } catch (const ResponseError& error) {
    constexpr Status kByCause[] = {Status::constant, Status::no_residual, Status::out_of_range};
    return kByCause[static_cast<int>(error.cause)];
  } catch (const OverflowError&) {
    return Status::out_of_range;
  }
}

// Calls body(its context, j, worker) for each fit. A failure or an interrupt on one thread stops the others.
inline void for_each_fit(const Context& context, Index count,
                         const std::function<void(const Context&, Index, int)>& body) {
  struct Cancelled {};
  std::atomic<bool> cancelled{false};
  std::vector<Context> contexts(context.workers(static_cast<int>(count)), context);
  for (int worker = 0; worker < count_of(contexts) && contexts.size() > 1; ++worker) {
    contexts[worker].threads = 1;
    contexts[worker].lapack = nullptr;
    contexts[worker].interrupt = [&, worker] {
      if (cancelled) throw Cancelled{};
      if (worker == 0) context.poll();
    };
  }
  parallel_for(context, static_cast<int>(count), [&](int j, int worker) {
    try {
      body(contexts[worker], j, worker);
    } catch (const Cancelled&) {
      // The thread that failed reports why.
    } catch (...) {
      cancelled = true;
      throw;
    }
  });
}

}  // namespace lmmcore
