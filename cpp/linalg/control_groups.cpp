#include "linalg/control_groups.h"

#include <fstream>

namespace lmmcore {

// A line of the list is "0::/path" in version 2, and "4:cpu,cpuacct:/path" in version 1.
std::vector<ControlGroup> control_groups(const std::string& root, const std::string& controller) {
  std::vector<ControlGroup> groups;
  const std::string top = root + "/sys/fs/cgroup/";
  std::ifstream list(root + "/proc/self/cgroup");
  for (std::string id, controllers, path;
       std::getline(list, id, ':') && std::getline(list, controllers, ':') && std::getline(list, path);) {
    const bool is_version_2 = controllers.empty();
    if (!is_version_2 && (',' + controllers + ',').find(',' + controller + ',') == std::string::npos)
      continue;
    for (path += '/'; path.find('/') != std::string::npos;) {
      path.erase(path.rfind('/'));
      groups.push_back({top + controllers + path, is_version_2});
      // Controllers that are mounted together may be found under the name of each.
      if (!is_version_2 && controllers != controller) groups.push_back({top + controller + path, false});
    }
  }
  return groups;
}

}  // namespace lmmcore
