// X in 8 bits, for products that need only a bound. They are taken in integers, which is several
// times as fast as reading doubles.
#pragma once

#include "design/matrix.h"
#include "support/workers.h"

namespace mistjax {

// A vector, as `quantum` times whole numbers, and what that leaves out.
struct Rounded {
  Rounded(const double* v, const Vec& weights);

  Storage<std::int16_t> levels;
  double quantum = 0;
  double total = 0;  // Σ quantum·levels
  double size = 0;   // Σ quantum·|levels|
  double noise = 0;  // √Σ (v − quantum·levels)² / w
};

// Each column of X − shift is within `error` of base + step·bytes.
class Sketch {
 public:
  static bool is_own_sketch(const Matrix& x) {
    return x.item_size == 1 && x.has_contiguous_columns();
  }
  // Makes a copy about `center`, unless X is its own sketch.
  Sketch(const Matrix& x, const Vec& shift, const Vec& center, const Workers& workers);

  // Entry f·m + v of `out` becomes the product of features[f] with vector v of m.
  void correlate(const Index* features, Index count, const std::vector<Rounded>& vectors,
                 double* out) const;
  double error(Index j) const { return copy_.empty() ? 0 : step_[j] * kHalf; }

 private:
  static constexpr double kHalf = 0.5 + 1e-9;  // with room for the rounding of a product

  const Matrix& x_;
  const Workers& workers_;
  Vec base_;
  Vec step_;
  Index n_rows_;  // padded, in a copy
  Storage<std::int8_t> copy_;
};

}  // namespace mistjax
