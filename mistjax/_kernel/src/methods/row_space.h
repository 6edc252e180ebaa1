// Newton's method for ridge regression with more features than rows, by a system as small as the
// rows: Woodbury's identity.
//
// ZR⁻¹Zᵀ, for the ridge weights R, depends on neither λ nor the loss, so it is computed once.
#pragma once

#include "linalg/cholesky.h"
#include "methods/quasi_newton.h"

namespace mistjax {

class RowSpace : public Minimizer {
 public:
  explicit RowSpace(const Problem& problem);

  bool suits(double lam) const;

  Proposal minimize(const Surrogate& surrogate, Vec& target) override;
  void learn(const Point& before, const Point& after) override;
  void unlearn() override { pairs_.clear(); }
  // Every step has a factor of its own.
  void renew(const Point& /*point*/, double /*lam*/) override {}
  double renewal_cost() const override { return kInf; }
  bool is_fresh(const Point& /*point*/) const override { return true; }

 private:
  void multiply_rows();
  void factorize(const Surrogate& surrogate);
  void solve(Vec& x, double noise);  // on all coordinates

  const Problem& problem_;
  Indices free_;  // places of the coordinates that have no ridge
  double least_ridge_ = kInf;
  Buffer products_;  // ZR⁻¹Zᵀ
  QuasiNewton pairs_;

  // With B = √w Z and the ridge's curvature D:
  Vec roots_;                // √w
  Vec inverses_;             // D⁻¹, and 0 where a coordinate is free
  Cholesky of_rows_;         // M = I + BD⁻¹Bᵀ
  std::vector<Vec> images_;  // M⁻¹B, for each free column
  Cholesky of_free_;         // BᵀM⁻¹B, on those
};

}  // namespace mistjax
