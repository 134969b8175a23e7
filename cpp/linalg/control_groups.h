// Linux's control groups, through which containers and schedulers limit a process.
#pragma once

#include <string>
#include <vector>

namespace lmmcore {

struct ControlGroup {
  std::string folder;
  bool is_version_2;
};

// The process's groups for a controller such as "memory", and all groups above them, whose limits hold too.
// Some folders may not exist: a container may show only the top. `root` is put before every path.
std::vector<ControlGroup> control_groups(const std::string& root, const std::string& controller);

}  // namespace lmmcore
