// Newton's method on the support, for a penalty on single coefficients.
//
// The Hessian's factor is kept across steps and λ, and updated as features come and go.
#pragma once

#include "linalg/cholesky.h"
#include "methods/hessian.h"
#include "methods/quasi_newton.h"

namespace mistjax {

class ActiveSet : public Minimizer {
 public:
  explicit ActiveSet(const Problem& problem);

  Proposal minimize(const Surrogate& surrogate, Vec& target) override;
  void learn(const Point& before, const Point& after) override;
  void unlearn() override { pairs_.clear(); }
  void renew(const Point& point, double lam) override;
  double renewal_cost() const override;
  bool is_fresh(const Point& point) const override { return hessian_.is_taken_at(point); }
  Hessian* hessian() override { return &hessian_; }
  void forget_factor() override { factor_.clear(); }

 private:
  struct Sighting {
    double lam = kNan;
    double gradient = 0;
  };

  bool follows_concavity() const;  // or else the pairs learn it
  double forecast(const Surrogate& surrogate, Index c);
  // Makes the support, and the worst violators, active. Returns whether all violators
  // got in, which a forecast cannot promise.
  bool choose(const Surrogate& surrogate, bool skips_zeros);
  // From `target`, where the loss has this gradient, to the minimizer on the active set.
  void descend(const Surrogate& surrogate, const Vec& gradient, Vec& target);
  // Far from the solution, lets in more features round by round, without an MM step for each.
  bool goes_on_by_gram(const Surrogate& surrogate) const;
  void go_on_by_gram(const Surrogate& surrogate, Vec& target);
  void activate(const Indices& coordinates);
  void deactivate(const Indices& places);
  void extend_factor();
  // x ← the surrogate's inverse Hessian times x, as the pairs correct it.
  void solve(const Surrogate& surrogate, Vec& x);
  QuasiNewton::Product added_curvature(const Surrogate& surrogate) const;  // by ridge and damping
  // Moves along `step` as far as signs and bounds allow. Returns the places that have met one.
  Indices advance(const Surrogate& surrogate, const Vec& step, Vec& force, bool& is_force_true,
                  Vec& target) const;
  double edge(const Surrogate& surrogate, Index k, double step) const;
  // out[k] += t·H(active_[k], c)
  void add_column(Index c, double t, Vec& out) const;

  // In concave.cc:
  void follow_concavity(const Surrogate& surrogate, Vec& target);
  void add_concave_force(const Surrogate& surrogate, const Vec& sides, const Vec& values,
                         Vec& force) const;

  const Problem& problem_;
  Hessian hessian_;
  Cholesky factor_;  // of the first of `active_`; `extend_factor` brings in the rest
  QuasiNewton pairs_;
  Indices active_;
  Vec sides_;                        // of 0, on which each of those is to stay
  Indices place_of_;                 // in `active_`, or −1
  std::vector<Sighting> sightings_;  // of coefficients at 0
  double factor_lam_ = 0;            // whose ridge is in the factor
  double factor_damping_ = 0;
};

}  // namespace mistjax
