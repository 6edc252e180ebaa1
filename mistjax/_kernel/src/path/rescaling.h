// ncvreg's estimator, in which a concave penalty's slope is p′(v|β|) for the loss's curvature v.
//
// It is a fixed point, and the minimum of no one objective. Each MM step holds the slopes still, so
// it works on a weighted lasso.
#pragma once

#include "problem/problem.h"

namespace mistjax {

// v, for each nonzero coefficient.
void measure_column_bends(const Problem& problem, Point& point);

// Moves the slopes in use towards the true ones by Aitken's rule, since a full move can oscillate.
class Relaxation {
 public:
  void move(const Indices& coordinates, const Vec& true_slopes, Vec& slopes);

 private:
  Vec gaps_;  // at the last move
  double share_ = 0.25;
};

}  // namespace mistjax
