// Anderson extrapolation: the mixture of a map's last results whose moves most nearly cancel.
#pragma once

#include "linalg/cholesky.h"
#include "linalg/simd.h"
#include "support/base.h"

namespace mistjax {

class Anderson {
 public:
  static constexpr Index kMemory = 5;

  Index size() const { return length(moves_); }
  void clear() {
    moves_.clear();
    results_.clear();
  }

  void push(Vec from, Vec to) {
    for (Index i = 0; i < length(to); ++i) from[i] = to[i] - from[i];
    moves_.push_back(std::move(from));
    results_.push_back(std::move(to));
  }

  // It keeps the last result's zeros and signs, and is empty if there is none to be had.
  Vec extrapolate(const Workers& workers) const {
    const Index m = size();
    if (m < 2) return {};
    const Index n = length(moves_[0]);
    Buffer products(m * m);
    Vec scales(m);
    for (Index a = 0; a < m; ++a) {
      for (Index b = a; b < m; ++b)
        products[a * m + b] = simd().dot(moves_[a].data(), moves_[b].data(), n);
      scales[a] = products[a * m + a];
    }
    Cholesky factor(kShift, workers);
    factor.append(std::move(products), scales);
    Vec shares(m, 1);
    factor.solve(shares, 0);
    double total = 0;
    for (const double share : shares) total += share;
    if (!std::isfinite(total) || total <= 0) return {};

    Vec mixture(n);
    for (Index a = 0; a < m; ++a)
      simd().add(shares[a] / total, results_[a].data(), mixture.data(), n);
    for (Index i = 0; i < n; ++i) {
      if (sign(mixture[i]) != sign(results_.back()[i])) mixture[i] = 0;
    }
    return mixture;
  }

 private:
  static constexpr double kShift = 1e-10;  // since the moves may be parallel

  std::vector<Vec> moves_;
  std::vector<Vec> results_;
};

}  // namespace mistjax
