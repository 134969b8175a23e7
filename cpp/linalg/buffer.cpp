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
  if (bytes > std::numeric_limits<std::size_t>::max() / 2) throw std::bad_alloc();
  // Half a huge page is faulted in sooner as a whole one than as small ones.
  const std::size_t huge_bytes = (bytes + kHugePage / 2) / kHugePage * kHugePage;
  const std::size_t alignment = huge_bytes > 0 ? kHugePage : 64;
  const std::size_t taken = std::max(bytes, huge_bytes) + alignment + sizeof(void*);
  void* block = std::malloc(taken);
  if (!block) throw std::bad_alloc();
  const auto address =
      (reinterpret_cast<std::uintptr_t>(block) + sizeof(void*) + alignment - 1) & ~(alignment - 1);
  void** memory = reinterpret_cast<void**>(address);
  memory[-1] = block;
#ifdef LMMCORE_SANITIZE
  const std::size_t slack = reinterpret_cast<std::uintptr_t>(block) + taken - address - bytes;
  ASAN_POISON_MEMORY_REGION(reinterpret_cast<char*>(memory) + bytes, slack);
#endif
#ifdef MADV_HUGEPAGE
  if (huge_bytes > 0) madvise(memory, huge_bytes, MADV_HUGEPAGE);
#endif
  return memory;
}

void free_bytes(void* memory) noexcept {
  if (memory) std::free(static_cast<void**>(memory)[-1]);
}

}  // namespace lmmcore
