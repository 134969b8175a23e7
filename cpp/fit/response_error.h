#pragma once

#include "linalg/types.h"

namespace lmmcore {

// A response that cannot be fitted. The message is what follows its name.
struct ResponseError : Error {
  enum class Cause { constant, no_residual, out_of_range };
  explicit ResponseError(Cause why) : Error(kMessages[static_cast<int>(why)]), cause(why) {}
  Cause cause;

 private:
  static constexpr const char* kMessages[] = {
      "is constant, so there is no variation to explain. Check that it is the right column.",
      ("has no residual variation: the model's effects fit it exactly, to rounding error. Look for a "
       "predictor that repeats the response, or a response that is the same within each group."),
      "has squares beyond the range of double precision. Rescale it."};
};

}  // namespace lmmcore
