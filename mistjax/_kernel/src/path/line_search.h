// How much of a step to take. Each trial is one evaluation of the loss.
//
// Most losses take the first share that descends. One with linear tails, such as Huber's on a large
// y, curves in only a few rows, and the next row to curve can lie anywhere along the step. Stopping
// on it brings it into the next Hessian, much as the simplex method pivots.
#pragma once

#include "support/base.h"

namespace mistjax {

class LineSearch {
 public:
  struct Sample {
    double share;
    double change;  // of the objective
    double slope;   // by the share
  };

  LineSearch() = default;
  explicit LineSearch(double first_slope) : first_slope_(first_slope), low_{0, 0, first_slope} {}

  double share() const { return share_; }
  double first_slope() const { return first_slope_; }
  bool can_go_on() const { return first_slope_ < 0 && n_trials_ < kMostTrials; }

  // To the minimum of a parabola, and to no more than `most` of the present share.
  void backtrack(double change, double most) {
    const double fall = -first_slope_ * share_;
    const double ratio = fall / (2 * (change + fall));
    share_ *= std::fmin(std::isfinite(ratio) ? std::clamp(ratio, 0.1, 0.5) : 0.1, most);
    ++n_trials_;
  }

  // Narrows a bracket around the minimum. Returns false if `sample` is near enough to it.
  bool refine(const Sample& sample, double epsilon) {
    const bool is_level = share_ == 1 ? sample.slope <= -first_slope_ / 2
                                      : std::abs(sample.slope) <= -first_slope_ / 100;
    if (is_level || !can_go_on()) return false;
    (sample.slope < 0 ? low_ : high_) = sample;
    const double width = high_.share - low_.share;
    if (width <= 4 * epsilon * high_.share) return false;

    // In turn: exact at a corner, exact on a parabola, and sure.
    const double bend = high_.slope - low_.slope;
    const double corner = (high_.slope * width - (high_.change - low_.change)) / bend;
    const double guess = n_trials_ % 3 == 0   ? corner
                         : n_trials_ % 3 == 1 ? -low_.slope * width / bend
                                              : kNan;
    const double middle = low_.share > 0 ? std::sqrt(low_.share * high_.share) : high_.share / 100;
    share_ = guess > 0 && guess < width ? low_.share + guess : middle;
    ++n_trials_;
    return true;
  }

 private:
  static constexpr int kMostTrials = 60;

  double first_slope_ = 0;
  double share_ = 1;
  Sample low_{};
  Sample high_{};
  int n_trials_ = 0;
};

}  // namespace mistjax
