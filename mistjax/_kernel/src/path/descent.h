// The MM step: judge the trial that JAX has evaluated, then end the fit or propose its next.
//
// A surrogate's curvature need not majorize the loss, so every step is checked, and one that would
// raise the objective is cut back.
#pragma once

#include "methods/active_set.h"
#include "methods/row_space.h"
#include "methods/thresholding.h"
#include "path/fit.h"

namespace mistjax {

class Descent {
 public:
  Descent(Problem& problem, Fit& fit);

  // Begins at the fit's point, whose loss and gradient are known.
  void resume();
  void advance();

 private:
  // Of a point's nonzero coefficients.
  struct Support {
    Index size = 0;
    double pass_cost = 0;
    double largest = 0;     // other than the intercept
    double residual = 0;    // among them
    bool has_flat = false;  // whether some slope is free to grow
    bool is_all_flat = false;
  };

  void take_tangent(Point& point, double lam) const;
  const Vec& slopes_at(const Point& point) const;
  double residual_at(const Point& point, const Vec& slopes) const;
  Support survey() const;  // which also sets the fit's residual

  void open();
  void judge();
  void accept(double change, double slope_change);
  void count_idleness(double change) const;
  void refuse();
  void settle(const Support& support);
  bool has_differences() const;
  bool wants_differences(const Support& support, double patience);
  void take_difference();
  Minimizer* choose_minimizer(const Support& support);
  void propose(const Support& support, double accuracy);
  void place_trial() const;
  void end(Status status) const;
  void renew();

  Problem& problem_;
  Fit& fit_;
  ActiveSet active_set_;
  RowSpace row_space_;
  Thresholding thresholding_;
  Minimizer* minimizer_ = &active_set_;
  double waste_ = 0;  // steps lost to an old curvature, since it was renewed
  bool has_guide_failed_ = false;
};

}  // namespace mistjax
