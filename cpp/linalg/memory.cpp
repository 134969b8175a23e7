#include "linalg/memory.h"

#include <algorithm>
#include <cstdio>
#include <fstream>
#include <limits>

#include "linalg/control_groups.h"

#if defined(_WIN32)
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <windows.h>
#elif defined(__unix__) || defined(__APPLE__)
#include <sys/resource.h>
#include <unistd.h>
#endif

namespace lmmcore {
namespace {

constexpr double kNoMemoryLimit = std::numeric_limits<double>::infinity();

std::string spell_bytes(double bytes) {
  char text[48];
  if (bytes < 1e9) {
    std::snprintf(text, sizeof text, "%.0f MB", bytes / 1e6);
  } else if (bytes < 1e12) {
    std::snprintf(text, sizeof text, "%.1f GB", bytes / 1e9);
  } else {
    std::snprintf(text, sizeof text, "%.1f TB", bytes / 1e12);
  }
  return text;
}

}  // namespace

NoRoom::NoRoom(double needed, double available, const std::string& work, const std::string& advice)
    : bytes(needed),
      message(work + " would take about " + spell_bytes(needed) + " of memory, and " +
              spell_bytes(available) + " is available. " + advice) {}

#if defined(_WIN32)

double available_memory(const std::string&) {
  MEMORYSTATUSEX status;
  status.dwLength = sizeof status;
  if (!GlobalMemoryStatusEx(&status)) return kNoMemoryLimit;
  return static_cast<double>(std::min(status.ullTotalPhys, status.ullAvailVirtual));
}

#elif defined(__unix__) || defined(__APPLE__)

namespace {

double control_group_limit(const std::string& root) {
  double least = kNoMemoryLimit;
  for (const ControlGroup& group : control_groups(root, "memory")) {
    std::ifstream file(group.folder + (group.is_version_2 ? "/memory.max" : "/memory.limit_in_bytes"));
    if (double limit; file >> limit) least = std::min(least, limit);  // "max" is no number.
  }
  return least;
}

double bytes_allowed(decltype(RLIMIT_DATA) resource) {
  rlimit limit;
  const bool is_set = getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  return is_set ? static_cast<double>(limit.rlim_cur) : kNoMemoryLimit;
}

}  // namespace

double available_memory(const std::string& root) {
  const double page = static_cast<double>(sysconf(_SC_PAGESIZE));
  const double physical = page * static_cast<double>(sysconf(_SC_PHYS_PAGES));
  // In pages. They stay 0 where there is no such file. Pages of files can be given back.
  double mapped = 0, resident = 0, of_files = 0, unused = 0, data = 0;
  std::ifstream(root + "/proc/self/statm") >> mapped >> resident >> of_files >> unused >> unused >> data;
  double room = std::min(physical > page ? physical : kNoMemoryLimit, control_group_limit(root));
  room -= page * (resident - of_files);
#ifdef RLIMIT_AS
  room = std::min(room, bytes_allowed(RLIMIT_AS) - page * mapped);
#endif
  // Only Linux, which has that file, counts large allocations as data.
  if (data > 0) room = std::min(room, bytes_allowed(RLIMIT_DATA) - page * data);
  return std::max(room, 0.0);
}

#else

double available_memory(const std::string&) { return kNoMemoryLimit; }

#endif

}  // namespace lmmcore
