// A factor of the Hessian on a support, plus the penalty's, that serves later systems as their
// preconditioner. Variables come and go, and the entries among those that stay are left as they
// were.
#pragma once

#include "linalg/cholesky.h"
#include "methods/hessian.h"

namespace mistjax {

// The Hessian of the regularizer on some coordinates: a diagonal, plus bend·uuᵀ within each group.
struct PenaltyHessian {
  double entry(Index a, Index b) const {
    const double own = a == b ? diagonal[a] : 0;
    return groups.empty() || groups[a] != groups[b] ? own : own + bend[a] * u[a] * u[b];
  }
  void add_product(const Vec& v, Vec& out) const;

  Vec diagonal;
  Indices groups;  // each named by the place of one member; may be empty, like the next two
  Vec u;
  Vec bend;
};

class KeptFactor {
 public:
  KeptFactor(double shift, const Hessian& hessian, const Workers& workers)
      : hessian_(hessian), factor_(shift, workers) {}

  bool is_empty() const { return factor_.size() == 0; }
  void forget() { factor_.clear(); }
  // To a system on these coordinates, which the Hessian includes. No scale is below `least_scale`.
  void update(const Indices& coordinates, const PenaltyHessian& penalty, double least_scale);

  // Vectors are in the order of the system.
  void solve(Vec& x, double noise);
  bool may_be_singular() const;
  // Those along which the matrix has no curvature but rounding.
  List<Vec> flat_directions();

 private:
  bool is_suspect(Index k) const;

  const Hessian& hessian_;
  Cholesky factor_;
  Indices coordinates_;  // in the order of the factor, like the next two
  Indices places_;       // in the system
  Vec scales_;
};

}  // namespace mistjax
