// A point on its way to a surrogate's minimizer, and the moves that take it there: sweeps of soft
// thresholding (sweep.cc) and Newton steps on its support (newton.cc).
#pragma once

#include "methods/kept_factor.h"
#include "methods/quadratic.h"
#include "methods/quasi_newton.h"

namespace mistjax {

// What one Newton step leaves to the next.
struct Factored {
  KeptFactor factor;
  Index n_products = 0;  // that its age has cost
};

class Iterate {
 public:
  // Starts at the surrogate's own point, and keeps its coefficients in `coef`. The quadratic is on
  // `set.coordinates`, which are in the order of their blocks.
  Iterate(const Problem& problem, const Surrogate& surrogate, const Features& set,
          const Quadratic& quadratic, Vec& coef);

  Vec values() const;  // in the order of the set
  // Moves there, within the bounds, if that lowers the surrogate.
  bool try_moving(const Vec& values);

  // Thresholds each block in turn. Returns the largest force that it relieved. A group's step takes
  // its curvature as `lipschitz` times the diagonal, which is raised in need if `checks` is set.
  double sweep(Vec& lipschitz, bool checks);
  // Returns the length of the full step, of which it takes as much as descends. Without a factor
  // the system is solved by conjugate gradients on its diagonal.
  double newton_step(Factored* factored);
  // The same from the surrogate's own point, with the pairs' corrections. The surrogate cannot
  // judge such a step, so it is taken as far as the first kink.
  double quasi_newton_step(Factored* factored, QuasiNewton& pairs);

 private:
  struct System;

  double gradient_without_response(Index c) const {
    return surrogate_.point.gradient[c] +
           surrogate_.damping * (coef_[c] - surrogate_.point.coef[c]);
  }
  double gradient(Index a) const {
    return gradient_without_response(set_.coordinates[a]) + quadratic_.response(a, image_);
  }
  void move_to(Index a, double value) {
    double& x = coef_[set_.coordinates[a]];
    if (value != x) quadratic_.move(a, value - x, image_);
    x = value;
  }
  void store(const Vec& values);  // in the coefficients, and not the image
  double value() const;

  double threshold_group(Index block, Index first, double& lipschitz, bool checks);

  System newton_system() const;
  // x ← the system's inverse times x
  void solve(const System& system, Factored* factored, double noise, Vec& x) const;
  // Returns the number of products, which is `most` if it has not got there.
  Index solve_by_products(const System& system, const std::function<void(Vec&)>& precondition,
                          Index most, Vec& x) const;
  // The values at a share of the step, where each stops at its own kink or bound.
  Vec along(const System& system, const Vec& step, double share, double& nearest) const;

  const Problem& problem_;
  const Regularizer& regularizer_;
  const Surrogate& surrogate_;
  const Features& set_;
  const Quadratic& quadratic_;
  Vec& coef_;
  Vec image_;
  Vec diagonal_;
  std::vector<Single> singles_;
  Vec scratch_;
};

}  // namespace mistjax
