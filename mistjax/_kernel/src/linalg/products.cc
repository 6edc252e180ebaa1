#include "linalg/products.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// A block of A stays in the second cache, and four columns of B in the first.
constexpr Index kDepth = 384;
constexpr Index kColumnsOfA = 48;
constexpr Index kColumnsOfB = 4;

void add_blocks(Index m, Index n, Index k, double scale, View a, View b, View c, bool is_lower) {
  const double* of_a[kColumnsOfA];
  const double* of_b[kColumnsOfB];
  for (Index top = 0; top < k; top += kDepth) {
    for (Index first = 0; first < m; first += kColumnsOfA) {
      const Index end = std::min(first + kColumnsOfA, m);
      for (Index i = first; i < end; ++i) of_a[i - first] = a.data + i * a.stride + top;
      for (Index j = 0; j < (is_lower ? end : n); j += kColumnsOfB) {
        const Index count = std::min(kColumnsOfB, n - j);
        const Index from = is_lower ? std::max(first, j) : first;
        for (Index l = 0; l < count; ++l) of_b[l] = b.data + (j + l) * b.stride + top;
        simd().scaled_dots(of_b, count, of_a + (from - first), end - from,
                           std::min(kDepth, k - top), scale, c.data + j * c.stride + from,
                           c.stride);
      }
    }
  }
}

}  // namespace

void add_product(Index m, Index n, Index k, View a, View b, View c) {
  add_blocks(m, n, k, 1, a, b, c, false);
}

void add_gram(Index n, Index k, double scale, View a, View c) {
  add_blocks(n, n, k, scale, a, a, c, true);
}

}  // namespace mistjax
