// Refusing work that cannot fit in memory before it is allocated. A system that overcommits would
// grant the allocation, and end the process when the pages are touched.
#pragma once

#include <new>
#include <string>

namespace lmmcore {

// The bytes that this process could add to what it holds, if other processes held none: the least that
// physical memory, its control groups and its resource limits allow. Infinite where nothing is known.
// Linux's /proc and /sys are looked for under `root`.
double available_memory(const std::string& root = "");

// The message is written for the user. It is no Error, which a batch takes for a lack of rows.
struct NoRoom : std::bad_alloc {
  NoRoom(double needed, double available, const std::string& work, const std::string& advice);
  const char* what() const noexcept override { return message.c_str(); }

  double bytes;
  std::string message;
};

// Up to this size the system is not asked, so small fits pay nothing.
constexpr double kAlwaysFits = 64e6;

// For one entry of a block system's triangle: itself, its scaled copy, its factor and its inverse.
constexpr double kBytesPerEntry = 48;

// describe() names the work, as the subject of a sentence.
template <class Describe>
void require_memory(double bytes, Describe describe, const char* advice) {
  if (bytes <= kAlwaysFits) return;
  const double available = available_memory();
  if (bytes > available) throw NoRoom(bytes, available, describe(), advice);
}

}  // namespace lmmcore
