// How many threads the process can keep busy.
#pragma once

#include <string>

namespace lmmcore {

// The least CPU quota of the process's control groups, in cores, or infinity. `root` is put before every
// path.
double cpu_quota(const std::string& root);

// The cores that the calling thread may run on now, at most the quota rounded up. It is cheap enough for
// every call, because the quota's files are read at most once a second.
int available_cores();

}  // namespace lmmcore
