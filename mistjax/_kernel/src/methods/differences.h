// The loss's Hessian by differences of its gradient, with one evaluation for each column.
//
// A loss that is no sum over rows gives only a guide to its curvature. Near separation that
// overstates it by orders of magnitude, in more directions than quasi-Newton pairs can learn.
#pragma once

#include "methods/hessian.h"

namespace mistjax {

class Differences {
 public:
  // On the support, and the coordinates that may soon join it. `trial` is then to be evaluated.
  // Returns false if there are none.
  bool begin(const Problem& problem, const Point& point, Point& trial) {
    const Regularizer& regularizer = *problem.regularizer;
    coordinates_.clear();
    matrix_.clear();
    for (const Index c : problem.working.coordinates) {
      trial.coef[c] = point.coef[c];
      const Index block = regularizer.block_of[c];
      const bool counts = regularizer.size(block, point.coef) > 0 ||
                          regularizer.entry_ratio(block, point.gradient, point.slopes) > kNearEntry;
      if (counts && !problem.is_intercept(c)) coordinates_.push_back(c);
    }
    return move_on(trial);
  }

  // Takes a column from the evaluated `trial`. Returns whether that is to be evaluated again.
  bool take(const Point& point, Point& trial) {
    const Index own = coordinates_[n_taken()];
    const double step = trial.coef[own] - point.coef[own];
    for (const Index c : coordinates_) {
      const double entry = (trial.gradient[c] - point.gradient[c]) / step;
      matrix_.push_back(c == own ? entry * (1 + kStep) : entry);  // which outweighs their error
    }
    trial.coef[own] = point.coef[own];
    return move_on(trial);
  }

  void assign_to(Hessian& hessian, const Point& point) const {
    hessian.assign(point.curvature, coordinates_, matrix_);
  }

 private:
  static constexpr double kStep = 1e-6;      // it balances truncation and float64's rounding
  static constexpr double kNearEntry = 0.6;  // of a threshold

  Index n_taken() const {
    return coordinates_.empty() ? 0 : length(matrix_) / length(coordinates_);
  }
  bool move_on(Point& trial) const {
    if (n_taken() == length(coordinates_)) return false;
    trial.coef[coordinates_[n_taken()]] += kStep;
    return true;
  }

  Indices coordinates_;
  Buffer matrix_;
};

}  // namespace mistjax
