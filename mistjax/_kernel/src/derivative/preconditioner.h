// A factor of a system's matrix, which is updated from one λ to the next.
//
// Where the matrix is singular it acts as the pseudoinverse, so a solution is the smallest one.
#pragma once

#include "derivative/system.h"
#include "linalg/cholesky.h"
#include "methods/hessian.h"

namespace mistjax {

class Preconditioner {
 public:
  explicit Preconditioner(const Predictor& predictor);

  void forget() { factor_.clear(); }
  // Drops and adds variables. The entries among those that stay are left as they were.
  void update(const System& system, Hessian& hessian);

  // These two take vectors in the order of the system.
  void drop_null_part(Vec& x) const;
  void solve(Vec& x);

 private:
  void append(const System& system, const Hessian& hessian);
  void find_null_space();

  Cholesky factor_;
  Indices coordinates_;  // in the order of the factor, like the next two
  Indices places_;       // in the system
  Vec scales_;
  List<Vec> null_space_;  // orthonormal
};

}  // namespace mistjax
