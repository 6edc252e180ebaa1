// What the null model settles: the units of the stopping rule, and λmax.
#pragma once

#include "interface/arguments.h"
#include "problem/problem.h"

namespace mistjax {

class Calibration {
 public:
  Calibration(const Arguments& arguments, Problem& problem);

  // At the guess of an intercept alone. The rule is then that of the null model's own fit.
  void measure_guess(const Point& guess, const Buffer& offset, bool can_separate);
  // At the null model, with its gradient on all features.
  void measure_null(const Point& null);

  // λmax is a root. Given the slopes at `lam_max()`, returns whether that is it, or else moves it.
  bool refine_lam_max(const Point& null);
  double lam_max() const { return lam_max_; }
  // What ridge is weighed against.
  double grid_curvature() const;
  // Completes the rule.
  void finish();

 private:
  void set_null_loss(double loss);

  Problem& problem_;
  Stopping given_;
  bool is_of_residual_;

  double magnitude_ = 0;  // of the terms that cancel in the null gradient, which sets its rounding
  double least_unit_ = kInf;
  bool has_gradient_ = false;
  double lam_max_ = 1;
  double last_log_lam_ = kNan;
  double last_log_ratio_ = kNan;
  int n_refinements_ = 0;
};

}  // namespace mistjax
