// A Cholesky factor that is updated as variables come and go.
#pragma once

#include "linalg/products.h"
#include "support/base.h"
#include "support/workers.h"

namespace mistjax {

class Cholesky {
 public:
  // `shift` times a variable's scale is added to its diagonal, so that a singular matrix will do.
  Cholesky(double shift, const Workers& workers) : shift_(shift), workers_(workers) {}

  Index size() const { return length(least_pivots_); }
  void clear() { least_pivots_.clear(); }

  // Column j of `block` has new variable j's entries, with all the old and then the new from j on.
  void append(Buffer block, const Vec& scales);
  void remove(const Indices& places);  // which rise

  // x ← A⁻¹x. Where variables depend on each other, a force below `noise` moves nothing.
  void solve(Vec& x, double noise);
  double pivot(Index k) const { return lower_[k * stride_ + k]; }
  // Column k of L⁻ᵀ, along which the matrix has the curvature 1.
  Vec conjugate_direction(Index k) {
    Vec x(size());
    x[k] = 1;
    divide_by_transpose(x.data());
    return x;
  }

 private:
  double* column(Index k) { return &lower_[k * stride_]; }
  void make_room(Index order);
  void divide(Index n_columns, View b);  // B = L⁻¹B
  void divide_in_panel(Index first, Index end, Index n_columns, View b);
  // Takes from some rows of B their product with its solved rows, `first` to `end`.
  void eliminate(Index first, Index end, Index top, Index bottom, Index n_columns, View b);
  void eliminate_below(Index first, Index end, Index n_columns, View b);  // from all later rows
  // Takes from a band of x its columns' products with the solved entries, `top` to `bottom`.
  void subtract_solved(Index left, Index top, Index bottom, double* x);
  void divide_by_transpose(double* x);
  // Computes the columns from `first` to `end`. They are the first of `rest`, which holds what
  // the earlier columns have left of the matrix.
  void factorize(Index first, Index end, View rest);

  double shift_;
  const Workers& workers_;
  Buffer lower_;
  Index stride_ = 0;
  Vec least_pivots_;  // for each variable: its squared pivot is below this if it depends on others
};

}  // namespace mistjax
