// The types that every file uses.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <new>
#include <numeric>
#include <vector>

#include "support/allocators.h"

namespace mistjax {

template <class T>
using List = std::vector<T, Aligned<T>>;
template <class T>
using Storage = std::vector<T, Unfilled<T>>;

using Index = std::ptrdiff_t;
using Indices = List<Index>;
using Vec = List<double>;
using Buffer = Storage<double>;  // for columns and matrices

constexpr double kInf = std::numeric_limits<double>::infinity();
constexpr double kNan = std::numeric_limits<double>::quiet_NaN();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

template <class Container>
Index length(const Container& container) {
  return static_cast<Index>(container.size());
}

inline Indices indices_below(Index end) {
  Indices all(end);
  std::iota(all.begin(), all.end(), 0);
  return all;
}

inline double real(Index count) { return static_cast<double>(count); }
inline double square(double x) { return x * x; }
inline double sign(double x) { return x > 0 ? 1 : x < 0 ? -1 : 0; }
inline Index pieces(Index total, Index each) { return (total + each - 1) / each; }

// Calls use(f, v) for `count` features and m vectors. A loop over one vector would cost more than
// what is in it.
template <class Use>
void for_each_product(Index count, Index m, const Use& use) {
  if (m == 1) {
    for (Index f = 0; f < count; ++f) use(f, 0);
    return;
  }
  for (Index f = 0; f < count; ++f) {
    for (Index v = 0; v < m; ++v) use(f, v);
  }
}

// The paper's S(u; v).
inline double soft_threshold(double u, double v) { return u - std::min(std::max(u, -v), v); }

// A maximum that keeps NaN, which must reach the status.
inline double worse(double a, double b) { return a >= b || std::isnan(a) ? a : b; }

}  // namespace mistjax
