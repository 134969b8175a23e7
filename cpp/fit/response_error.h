#pragma once

#include "linalg/types.h"

namespace lmmcore {

// A response that cannot be fitted. The message is what follows its name.
struct ResponseError : Error {
  enum class Cause { constant, no_residual, out_of_range };
  explicit ResponseError(Cause cause);
  Cause cause;
};

}  // namespace lmmcore
