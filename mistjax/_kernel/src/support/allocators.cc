#include "support/allocators.h"

#include <new>

namespace mistjax {
namespace {

constexpr std::size_t kLine = 64;
constexpr unsigned kSizes = 10;  // each twice the last, from one line to 32 kB
constexpr int kMostKept = 16;
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t kLargestKept = 0;  // a rounded or reused block would hide errors
#else
constexpr std::size_t kLargestKept = kLine << (kSizes - 1);
#endif

void release(void* block) { ::operator delete(block, std::align_val_t{kLine}); }

struct Shelf {
  Shelf() = default;
  Shelf(const Shelf&) = delete;
  Shelf& operator=(const Shelf&) = delete;
  ~Shelf() {
    for (unsigned size = 0; size < kSizes; ++size) {
      while (counts[size] > 0) release(blocks[size][--counts[size]]);
    }
  }

  int counts[kSizes] = {};
  void* blocks[kSizes][kMostKept] = {};
};

thread_local Shelf shelf;

unsigned size_class(std::size_t bytes) {
  unsigned size = 0;
  while ((kLine << size) < bytes) ++size;
  return size;
}

}  // namespace

void* take_block(std::size_t bytes) {
  if (bytes > kLargestKept) return ::operator new(bytes, std::align_val_t{kLine});
  const unsigned size = size_class(bytes);
  Shelf& own = shelf;
  if (own.counts[size] > 0) return own.blocks[size][--own.counts[size]];
  return ::operator new(kLine << size, std::align_val_t{kLine});
}

void free_block(void* block, std::size_t bytes) {
  if (bytes > kLargestKept) return release(block);
  const unsigned size = size_class(bytes);
  Shelf& own = shelf;
  if (own.counts[size] == kMostKept) return release(block);
  own.blocks[size][own.counts[size]++] = block;
}

}  // namespace mistjax
