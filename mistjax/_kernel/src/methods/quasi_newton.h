// L-BFGS: the last steps, and the changes that they made to the true gradient, correct the inverse
// of a Hessian that is old or only a guide. They can also learn the bend of a concave penalty.
//
// Pairs cover the whole working set, so they stay true as the support changes.
#pragma once

#include <deque>
#include <functional>

#include "methods/surrogate.h"

namespace mistjax {

class QuasiNewton {
 public:
  // Applies an inverse in place. A force below the second argument may be rounding error.
  using Solve = std::function<void(Vec&, double)>;
  // Adds to its second argument the regularizer's Hessian times its first. Empty if that is 0.
  using Product = std::function<void(const Vec&, Vec&)>;

  explicit QuasiNewton(const Problem& problem) : problem_(problem) {}

  void learn(const Point& before, const Point& after, bool with_penalty);
  bool is_empty() const { return pairs_.empty(); }
  void clear() { pairs_.clear(); }
  // As `solve`, with the corrections, for a vector on the `active` coordinates.
  void apply(const Indices& active, const Solve& solve, const Product& product, Vec& x);

 private:
  struct Pair {
    Vec step;
    Vec change;               // without the part that `Product` gives, which depends on λ
    double inverse_bend = 0;  // likewise
  };

  void follow_working_set();
  void add_concavity(const Point& before, const Point& after, Vec& change) const;

  const Problem& problem_;
  Indices coordinates_;  // that the pairs are on
  Indices place_of_;
  std::deque<Pair> pairs_;
};

}  // namespace mistjax
