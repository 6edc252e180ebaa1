// The MM step: judge the trial that JAX has evaluated, then end the lane or propose its next.
//
// A surrogate's curvature need not majorize the loss, so every step is checked, and one that would
// raise the objective is cut back.
#pragma once

#include "active_set.h"
#include "lane.h"
#include "row_space.h"
#include "thresholding.h"

namespace mistjax {

class Descent {
 public:
  explicit Descent(Problem& problem);

  // Begins at the lane's point, whose loss and gradient are known.
  void resume(Lane& lane);
  // Begins at the coefficients of the lane's trial, once they have been evaluated.
  static void start(Lane& lane);
  void advance(Lane& lane);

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
  const Vec& slopes_at(const Lane& lane, const Point& point) const;
  double residual_at(const Lane& lane, const Point& point, const Vec& slopes) const;
  Support survey(Lane& lane) const;  // which also sets the lane's residual

  void open(Lane& lane);
  void judge(Lane& lane);
  void accept(Lane& lane, double change, double slope_change);
  void count_idleness(Lane& lane, double change) const;
  void refuse(Lane& lane);
  void settle(Lane& lane, const Support& support);
  bool has_differences() const;
  bool wants_differences(Lane& lane, const Support& support, double patience);
  void take_difference(Lane& lane);
  void propose(Lane& lane, const Support& support, double accuracy);
  void place_trial(Lane& lane) const;
  void end(Lane& lane, Status status) const;
  void renew(const Lane& lane);

  Problem& problem_;
  ActiveSet active_set_;
  RowSpace row_space_;
  Thresholding thresholding_;
  Minimizer* minimizer_ = &active_set_;
  double waste_ = 0;  // steps lost to an old curvature, since it was renewed
  bool has_guide_failed_ = false;
};

}  // namespace mistjax
