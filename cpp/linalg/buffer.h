// Large arrays that are not zeroed. Faulting pages in costs as much as filling them, so they are
// first touched by the threads that fill them, and ask for huge pages where the system has those.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>

#include "kernels/kernels.h"

namespace lmmcore {

// 64-byte aligned. Throws std::bad_alloc.
void* allocate_bytes(std::size_t bytes);
void free_bytes(void* memory) noexcept;

// The place may lie past the end of its array.
inline void prefetch([[maybe_unused]] const void* address, [[maybe_unused]] std::size_t bytes_ahead = 0) {
#ifdef __GNUC__
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(address) + bytes_ahead));
#endif
}

template <class T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) : size_(size), data_(static_cast<T*>(allocate_bytes(size * sizeof(T)))) {}
  Buffer(Index size, T value) : Buffer(size) { std::fill_n(data(), size, value); }

  // Makes room for `size` elements. The contents are lost if it has to grow.
  T* reserve(Index size) {
    if (size > size_) *this = Buffer(size);
    return data();
  }
  Index size() const { return size_; }
  T* data() { return data_.get(); }
  const T* data() const { return data_.get(); }
  T& operator[](Index i) { return data()[i]; }
  const T& operator[](Index i) const { return data()[i]; }

 private:
  struct Free {
    void operator()(T* memory) const noexcept { free_bytes(memory); }
  };
  Index size_ = 0;
  std::unique_ptr<T, Free> data_;
};

}  // namespace lmmcore
