// The fit at one λ, on its way to its solution.
#pragma once

#include "methods/differences.h"
#include "path/line_search.h"
#include "path/rescaling.h"
#include "problem/problem.h"

namespace mistjax {

struct Fit {
  enum class Trial : std::uint8_t {
    kStart,
    kStep,
    kDifference,
    kAppraisal,  // of a one-step estimate, by the loss itself and not its expansion
  };

  bool is_running() const { return status == Status::kRunning; }
  // Begins at the coefficients of the trial, once they have been evaluated.
  void start() {
    status = Status::kRunning;
    kind = Trial::kStart;
  }

  double lam = 0;
  double origin = kNan;  // the λ at which its point is the solution, until it takes a step
  Status status = Status::kConverged;
  Status final_status =
      Status::kRunning;  // the status to end with at once, if it is settled already
  Index n_iter = 0;
  double kkt = kInf;
  Indices runaways;         // coordinates
  bool is_suspect = false;  // whether the fit is stationary and far enough out to report them

  Point point;  // the best so far
  Point trial;  // what JAX is to evaluate next
  Trial kind = Trial::kStart;
  Vec fixed_slopes;  // where the problem has them
  Relaxation relaxation;
  Differences differences;
  bool has_bends = false;  // whether the trial's is known

  // The step under way:
  Vec target;
  LineSearch search;
  double residual = kInf;  // at its start, by the slopes that it uses
  double error = kInf;     // there, as a share of the largest coefficient
  bool is_exact = false;   // whether it is a Newton step, with the curvature at its start
  double damping = 0;

  bool is_level = false;  // whether an exact step has left the objective as it was
  double best_kkt = kInf;
  double least_loss = kInf;
  double idle = 0;  // about the steps since the objective or the residual last improved
};

}  // namespace mistjax
