// Iterated soft thresholding, block by block: for groups, and for supports too large to factorize.
//
// Anderson extrapolation speeds up the sweeps. Newton steps take over where they are slow, and
// measure how far a small residual can be from the solution.
#pragma once

#include "methods/iterate.h"

namespace mistjax {

class Thresholding : public Minimizer {
 public:
  explicit Thresholding(const Problem& problem);

  Proposal minimize(const Surrogate& surrogate, Vec& target) override;
  void learn(const Point& before, const Point& after) override;
  void unlearn() override { pairs_.clear(); }
  void renew(const Point& point, double lam) override;
  double renewal_cost() const override;
  bool is_fresh(const Point& point) const override {
    return !is_stored_ || hessian_.is_taken_at(point);
  }
  Hessian* hessian() override;

 private:
  void choose(const Surrogate& surrogate);
  std::unique_ptr<Quadratic> quadratic_at(const Point& point);
  Factored* to_factorize();
  // Where the path was heading, if this is a new λ.
  Vec forecast(const Surrogate& surrogate);
  Index descend(Iterate& iterate, const Surrogate& surrogate, double enough);
  bool is_support_settled(const Surrogate& surrogate) const;

  const Problem& problem_;
  Features set_;  // the blocks that are nonzero or violators, and their coordinates
  Hessian hessian_;
  Factored factored_;
  bool is_stored_ = false;
  Vec lipschitz_;
  QuasiNewton pairs_;
  double swept_residual_ = kInf;      // where the last step of sweeps began
  double corrected_residual_ = kInf;  // where the last step began, if the pairs corrected it

  double inverse_norm_ = 0;  // the distance from the solution, over the residual
  Index n_unprobed_;         // values of λ since a Newton step last measured it

  double lams_[2] = {kNan, kNan};  // the last two
  Vec last_start_;
};

}  // namespace mistjax
