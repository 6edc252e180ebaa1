// Copies of the columns that are read again and again.
#pragma once

#include "design/matrix.h"
#include "support/workers.h"

namespace mistjax {

class Copies {
 public:
  // Columns are read less their `shift`. If X `is_shared`, a column that can be read where it lies
  // is not copied, so that one serves all members in the cache.
  Copies(const Matrix& x, const Vec& shift, const Workers& workers, double memory, bool is_shared)
      : x_(x),
        shift_(shift),
        workers_(workers),
        memory_(memory),
        is_shared_(is_shared),
        copies_(x.n_columns) {}

  // Copies these, which rise, if that is worth its memory.
  void expect(const Indices& features);
  // Copies these unless they lie side by side in X.
  void make_contiguous(const Indices& features);

  bool has(Index j) const { return !copies_[j].empty(); }
  // From its copy, or else from X.
  Line column(Index j) const {
    if (!has(j)) return x_.column(j, shift_[j]);
    if (length(copies_[j]) == x_.n_rows * kDouble) return {copies_[j].data()};
    return {copies_[j].data(), x_.array.dtype, x_.item_size, shift_[j]};
  }

 private:
  static constexpr Index kDouble = sizeof(double);

  void copy(const Indices& features);
  void drop_all_but(const Indices& features);

  const Matrix& x_;
  const Vec& shift_;
  const Workers& workers_;
  double memory_;
  bool is_shared_;
  std::vector<Storage<char>> copies_;  // as doubles, or in X's own dtype
  double bytes_ = 0;
};

}  // namespace mistjax
