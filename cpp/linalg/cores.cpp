#include "linalg/cores.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <fstream>
#include <limits>
#include <thread>

#include "linalg/control_groups.h"

#ifdef __linux__
#include <sched.h>
#endif

namespace lmmcore {
namespace {

constexpr double kNoQuota = std::numeric_limits<double>::infinity();

int cores_in_affinity() {
#ifdef __linux__
  cpu_set_t sets[8];  // One holds 1,024 cores, and the call fails if the system has more.
  if (sched_getaffinity(0, sizeof sets, sets) == 0) return CPU_COUNT_S(sizeof sets, sets);
#endif
  return static_cast<int>(std::thread::hardware_concurrency());
}

// Without a lock, which a fork could leave held. Two threads may both read the files.
double recent_cpu_quota() {
  using Clock = std::chrono::steady_clock;
  static std::atomic<double> quota{kNoQuota};
  static std::atomic<Clock::time_point> expiry{Clock::time_point::min()};
  if (const Clock::time_point now = Clock::now(); now >= expiry.load()) {
    quota = cpu_quota("");
    expiry = now + std::chrono::seconds(1);
  }
  return quota;
}

}  // namespace

double cpu_quota(const std::string& root) {
  double least = kNoQuota;
  for (const ControlGroup& group : control_groups(root, "cpu")) {
    // Microseconds of work in each period. No limit is "max" in version 2, which reads as 0, and -1 in
    // version 1.
    double work = 0, period = 0;
    if (group.is_version_2) {
      std::ifstream(group.folder + "/cpu.max") >> work >> period;
    } else {
      std::ifstream(group.folder + "/cpu.cfs_quota_us") >> work;
      if (work > 0) std::ifstream(group.folder + "/cpu.cfs_period_us") >> period;
    }
    if (work > 0 && period > 0) least = std::min(least, work / period);
  }
  return least;
}

int available_cores() {
  return std::max(1, static_cast<int>(std::min<double>(cores_in_affinity(), std::ceil(recent_cpu_quota()))));
}

}  // namespace lmmcore
