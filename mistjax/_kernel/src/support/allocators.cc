#include "support/allocators.h"

#include <new>
#include <utility>

namespace mistjax {
namespace {

constexpr std::size_t kLine = 64;
constexpr unsigned kSizes = 10;               // each twice the last, from one line to 32 kB
constexpr std::size_t kMostKept = 4'000'000;  // bytes, which hold the members of a small batch
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t kLargestKept = 0;  // a rounded or reused block would hide errors
#else
constexpr std::size_t kLargestKept = kLine << (kSizes - 1);
#endif

void release(void* block) { ::operator delete(block, std::align_val_t{kLine}); }

// A free block holds the address of the next of its size.
struct Free {
  Free* next;
};

struct Shelf {
  Shelf() = default;
  Shelf(const Shelf&) = delete;
  Shelf& operator=(const Shelf&) = delete;
  ~Shelf() {
    for (Free* block : firsts) {
      while (block != nullptr) release(std::exchange(block, block->next));
    }
  }

  std::size_t bytes = 0;
  Free* firsts[kSizes] = {};
};

thread_local Shelf shelf;

unsigned size_class(std::size_t bytes) {
  return bytes <= kLine ? 0 : 64 - __builtin_clzll((bytes - 1) / kLine);
}

}  // namespace

void* take_block(std::size_t bytes) {
  if (bytes > kLargestKept) return ::operator new(bytes, std::align_val_t{kLine});
  const unsigned size = size_class(bytes);
  Shelf& own = shelf;
  Free* const block = own.firsts[size];
  if (block == nullptr) return ::operator new(kLine << size, std::align_val_t{kLine});
  own.firsts[size] = block->next;
  own.bytes -= kLine << size;
  return block;
}

void free_block(void* block, std::size_t bytes) {
  if (bytes > kLargestKept) return release(block);
  const unsigned size = size_class(bytes);
  Shelf& own = shelf;
  if (own.bytes >= kMostKept) return release(block);
  own.firsts[size] = new (block) Free{own.firsts[size]};
  own.bytes += kLine << size;
}

}  // namespace mistjax
