#pragma once

#include <stdexcept>

namespace lmmcore {

// Input that cannot be fitted. The message is written for the user.
struct Error : std::runtime_error {
  using std::runtime_error::runtime_error;
};

}  // namespace lmmcore
