#include "kernels/dispatch.h"

namespace lmmcore {

namespace kernel_tables {
extern const Kernels portable, avx2, avx512;
}

const std::vector<const Kernels*>& available_kernels() {
  // Never destroyed: a thread may still be fitting while the process exits.
  static const auto* tables = new std::vector<const Kernels*>([] {
    std::vector<const Kernels*> found;
#ifdef LMMCORE_X86_KERNELS
    __builtin_cpu_init();  // in case a static constructor gets here first
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512dq")) {
      found.push_back(&kernel_tables::avx512);
    }
    if (has_avx2) found.push_back(&kernel_tables::avx2);
#endif
    found.push_back(&kernel_tables::portable);
    return found;
  }());
  return *tables;
}

}  // namespace lmmcore
