// What an MM step minimizes: a quadratic in place of the loss, plus the penalty's tangent and
// ridge. `ActiveSet` goes on from there to a built-in penalty itself.
#pragma once

#include "methods/hessian.h"

namespace mistjax {

struct Surrogate {
  const Point& point;  // where it touches the objective
  const Vec& slopes;
  double lam;
  double origin;    // the λ at which `point` is the solution, or NaN
  double damping;   // added to its curvature
  double residual;  // at `point`, like `goal` not divided by the scale
  double goal;
  double allowed_error;  // in the coefficients; may be inf
  Index most_steps;
};

struct Proposal {
  double error = kInf;  // an estimate of the distance from `point` to the surrogate's minimizer
  Index n_steps = 1;
};

// A way to minimize surrogates, with the curvature that it keeps from one to the next.
class Minimizer {
 public:
  virtual ~Minimizer() = default;

  // Writes the working set's coefficients in `target`.
  virtual Proposal minimize(const Surrogate& surrogate, Vec& target) = 0;
  // Takes note of how the gradient changed along a step.
  virtual void learn(const Point& /*before*/, const Point& /*after*/) {}
  virtual void unlearn() = 0;

  // Takes the curvature anew.
  virtual void renew(const Point& point, double lam) = 0;
  virtual double renewal_cost() const = 0;  // in dense entries read
  virtual bool is_fresh(const Point& point) const = 0;
  // The stored Hessian, if there can be one, for the caller to replace.
  virtual Hessian* hessian() { return nullptr; }
  virtual void forget_factor() {}
};

// The share of its diagonal that lets a singular Hessian be factorized. JAX rounds the curvature
// between classes, which leaves the matrix indefinite by as much.
inline double least_shift(const Problem& problem) {
  return problem.n_classes > 1 && problem.stopping.is_narrow ? 8 * problem.stopping.epsilon()
                                                             : 128 * kEpsilon;
}

// Where the loss is straight, steps still need a scale.
inline double with_least_curvature(const Problem& problem, double diagonal) {
  return std::max(diagonal, 1e-6 * problem.stopping.curvature);
}

// A force that may be rounding error alone.
inline double gradient_noise(const Problem& problem) {
  return problem.stopping.floor() * problem.stopping.scale;
}

}  // namespace mistjax
