// Choosing the working set, and checking solutions on all the other features.
//
// Several λ are solved on one set, and then a single pass over X checks them all. So every answer
// is certified on every feature, however poorly the set was chosen. The pass may give estimates
// with bounds, and then the features that they leave in doubt are read exactly.
#pragma once

#include "path/fit.h"

namespace mistjax {

// A λ that has ended.
struct Solution {
  static Solution of(const Problem& problem, const Fit& fit);
  void copy_to(Vec& coef) const;
  Index n_features(const Problem& problem) const;

  Indices coordinates;  // of its nonzero coefficients
  Vec values;
  Indices runaways;
  double lam = 0;
  double loss = kNan;
  double objective = kNan;
  double kkt = kNan;
  Index n_iter = 0;
  Status status = Status::kInvalidInput;
};

class Screening {
 public:
  explicit Screening(Problem& problem)
      : problem_(problem), whole_cost_(pass_cost(problem.regularizer->all)) {}

  void prepare(Index n_checks) { scan_share_ = problem_.design.prepare_scans(n_checks); }

  bool is_needed() const {
    return problem_.working.blocks.size() < problem_.regularizer->all.blocks.size();
  }
  void take_all();
  // These coordinates are in every set.
  void insist_on(const Indices& coordinates);
  // Adds these coordinates to the set.
  void include(const Indices& coordinates);
  // A set for the λ that follow a fit's, whose point has its gradient on all features.
  void choose(Fit& fit, const double* later, Index n_later);

  void add(const Fit& fit);
  Index n_waiting() const { return length(waiting_); }
  bool is_due() const { return n_waiting() >= batch_; }
  void begin_check();
  // Completes the residual of each waiting solution, and returns how many in a row stand. If not
  // all, it adds what the next one lacks. `last` is the point of the last, and gets its gradient
  // on the other features, or an estimate of it.
  Index end_check(Solution* solutions, Point& last);

 private:
  void take(const Indices& blocks);
  // It also sets the length of the batch.
  Indices likely_blocks(const Fit& fit, const double* later, Index n_later);
  // The penalty's slopes at 0 are these times `entry_scale`.
  const Vec& entry_slopes(const Point& point) const;
  double entry_scale(double lam) const;
  // Appends the blocks outside `blocks` whose entry ratio is at least `least`, strongest first.
  void add_strongest(const Point& point, double lam, double least, Index most,
                     Indices& blocks) const;
  double pass_cost(const Features& set) const;
  Features find_doubtful(const Scan& scan, const Solution* solutions, const Point& last) const;
  bool is_sound(Solution& solution, double outside) const;

  Problem& problem_;
  double whole_cost_;          // of a pass over all features
  double scan_share_ = 1;      // of that, for a check
  bool is_estimated_ = false;  // the last check's gradient
  bool may_estimate_ = true;
  Indices insisted_;             // blocks
  std::vector<Buffer> waiting_;  // each solution's gradient in η
  Scan scan_;                    // of the check under way
  Index batch_ = 1;
  double least_ratio_ = 0;  // of a candidate
};

}  // namespace mistjax
