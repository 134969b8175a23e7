#include "linalg/buffer.h"

#include <cstdint>
#include <cstdlib>
#include <limits>
#include <new>

#if defined(__unix__) || defined(__APPLE__)
#include <sys/mman.h>
#endif

#ifdef LMMCORE_SANITIZE
#include <sanitizer/asan_interface.h>
#endif

namespace lmmcore {

void* allocate_bytes(std::size_t bytes) {
  constexpr std::size_t kHugePage = std::size_t{2} << 20;
  const std::size_t alignment = bytes >= kHugePage ? kHugePage : 64;
  if (bytes > std::numeric_limits<std::size_t>::max() / 2) throw std::bad_alloc();
  void* block = std::malloc(bytes + alignment + sizeof(void*));
  if (!block) throw std::bad_alloc();
  const auto address =
      (reinterpret_cast<std::uintptr_t>(block) + sizeof(void*) + alignment - 1) & ~(alignment - 1);
  void** memory = reinterpret_cast<void**>(address);
  memory[-1] = block;
#ifdef LMMCORE_SANITIZE
  const std::size_t slack = reinterpret_cast<std::uintptr_t>(block) + alignment + sizeof(void*) - address;
  ASAN_POISON_MEMORY_REGION(reinterpret_cast<char*>(memory) + bytes, slack);
#endif
#ifdef MADV_HUGEPAGE
  if (bytes >= kHugePage) madvise(memory, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  return memory;
}

void free_bytes(void* memory) noexcept {
  if (memory) std::free(static_cast<void**>(memory)[-1]);
}

}  // namespace lmmcore
