// Allocators. A step makes dozens of short-lived arrays, and the C library's would take a tenth of
// a small fit's time.
#pragma once

#include <cstddef>

namespace mistjax {

// Blocks begin on a cache line, so that no vector load straddles two. Each thread keeps some of
// the small ones that it has freed.
void* take_block(std::size_t bytes);
void free_block(void* block, std::size_t bytes);

template <class T>
struct Aligned {
  using value_type = T;

  Aligned() = default;
  template <class U>
  explicit Aligned(const Aligned<U>& /*other*/) {}

  // NOLINTBEGIN(bugprone-sizeof-expression): T may be a pointer
  T* allocate(std::size_t count) { return static_cast<T*>(take_block(count * sizeof(T))); }
  void deallocate(T* block, std::size_t count) {
    free_block(static_cast<void*>(block), count * sizeof(T));
  }
  // NOLINTEND(bugprone-sizeof-expression)
  bool operator==(const Aligned& /*other*/) const { return true; }
  bool operator!=(const Aligned& /*other*/) const { return false; }
};

// A new entry has no value unless it is given one, so pages that are never used cost nothing.
template <class T>
struct Unfilled : Aligned<T> {
  using Aligned<T>::Aligned;

  template <class U>
  void construct(U* /*entry*/) {}
  template <class U>
  void construct(U* entry, const U& value) {
    *entry = value;
  }
};

}  // namespace mistjax
