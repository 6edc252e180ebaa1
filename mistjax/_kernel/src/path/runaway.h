// Finding the coefficients that have no finite optimum.
//
// The descent follows a runaway until the loss has stopped changing. There the loss has no
// curvature left in that direction, though the null model had. A collinear design is flat at both.
#pragma once

#include "path/fit.h"

namespace mistjax {

// Whether a nonzero coefficient could grow for ever, at no cost in the penalty.
inline bool can_run_away(const Problem& problem, const Fit& fit, Index c) {
  // As the data separate, a rescaled penalty regains its slope.
  if (problem.predictor_unit == 0 ||
      (problem.is_rescaled && fit.lam * problem.regularizer->weight[c] > 0)) {
    return false;
  }
  return problem.regularizer->is_flat(c, fit.point.coef[c], fit.point.slopes, fit.lam);
}

// For a fit that has just ended. It comes with the runaways of the λ before.
void update_runaways(const Problem& problem, Fit& fit);

}  // namespace mistjax
