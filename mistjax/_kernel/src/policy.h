// Which method runs when. Every choice between methods is made here, and counted.
//
// A caller asks only about a method that is valid for its problem. Tests and benchmarks can then
// force or bar it. Costs are in dense entries read.
#pragma once

#include <array>

#include "support/base.h"

namespace mistjax {

enum class Method : std::uint8_t {
  kGram,           // least squares on ZᵀZ, and never on the rows again
  kScreening,      // a working set, and a check of the other features
  kSketch,         // that check in 8 bits
  kCopies,         // of the columns in use
  kActiveSet,      // Newton's method, with a factor that is updated
  kGramRounds,     // that lets features in, far from the solution, without an MM step for each
  kConcaveSteps,   // from there on to a concave penalty's own minimizer
  kRowSpace,       // Newton's method for ridge, by a system as small as the rows
  kThresholding,   // sweeps, where neither kind of Newton's method is taken
  kStoredHessian,  // for sweeps; or else they read the columns,
  kPackedColumns,  // perhaps from a copy
  kDirectSolve,    // of a Newton step between sweeps; or else conjugate gradients
  kKeptFactor,     // from an earlier such step, as the preconditioner of this one
  kAnderson,       // extrapolation of sweeps
  kForecast,       // of the solution or the gradient at a new λ
  kQuasiNewton,    // corrections to an old or rough Hessian
  kDifferences,    // a Hessian from gradients
};
constexpr Index kMethods = static_cast<Index>(Method::kDifferences) + 1;
constexpr char kMethodNames[] =
    "gram screening sketch copies active_set gram_rounds concave_steps row_space thresholding "
    "stored_hessian packed_columns direct_solve kept_factor anderson forecast quasi_newton "
    "differences";

class Policy {
 public:
  // Orders beyond which a matrix takes too much memory, or its factor too long.
  static constexpr Index kLargestGram = 4096;
  static constexpr Index kLargestHessian = 2048;
  static constexpr Index kSmallHessian = 128;  // it and its factor then cost little
  // One difference of the gradient costs about this share of a step.
  static constexpr double kStepsPerDifference = 0.3;

  static constexpr double kStepCost = 3e4;  // of an MM step on a tiny problem

  // Of a Cholesky factor, from its matrix.
  static double factor_cost(Index order) {
    constexpr double kSpeed = 6;  // its products, for each entry that a pass reads
    return square(real(order)) * (3 + real(order) / 6 / kSpeed);
  }
  // Of a call to JAX, and of its loss on so many values of η.
  static double evaluation_cost(double n_values) { return kStepCost + 30 * n_values; }
  // Whether one Gram matrix costs the members of a batch less than a Hessian of this order for
  // each.
  static bool shares_gram(Index n_features, Index order, Index n_fits) {
    return n_features <= kLargestGram &&
           real(n_fits) * square(real(order)) > 2 * square(real(n_features));
  }

  std::array<double, kMethods> overrides{};  // above 0 forces a method, and below 0 bars it
  std::array<double, kMethods> counts{};     // of the times that each was chosen,
  bool is_watched = false;                   // if someone reads them

  bool uses(Method method, bool pays = true) {
    const auto own = static_cast<std::size_t>(method);
    const bool is_chosen = overrides[own] == 0 ? pays : overrides[own] > 0;
    if (is_watched && is_chosen) ++counts[own];
    return is_chosen;
  }

  // Each fit's share of it must be no larger than X, and cost less than the passes that it saves.
  // Those are many where the last λ is so small a share of λmax that most features will enter.
  bool gram(Index n_features, Index n_free, double pass_cost, double gram_cost, Index n_fits,
            Index n_lams, double last_share) {
    constexpr double kDeepShare = 0.015;
    constexpr double kPassesIfDeep = 6;
    constexpr double kPassesIfShallow = 0.5;
    constexpr double kPassesOfAnyFit = 6;
    const double each = last_share < kDeepShare ? kPassesIfDeep : kPassesIfShallow;
    const double all_passes = real(n_fits) * pass_cost;
    const bool is_compact = square(real(n_free - 1)) <= all_passes && 4 * n_free > n_features;
    return uses(Method::kGram,
                is_compact && gram_cost <= (kPassesOfAnyFit + real(n_lams) * each) * all_passes);
  }

  bool screening(double set_cost, double whole_cost) {
    constexpr double kLargestShare = 0.6;  // a larger set saves less than its checks cost
    return uses(Method::kScreening, set_cost <= kLargestShare * whole_cost);
  }

  // A copy costs about three passes to make. It pays once X has left the nearest caches.
  bool sketch(bool is_free, Index n_scans, double bytes) {
    constexpr Index kFewestScans = 20;
    constexpr double kFewestBytes = 2e6;
    return uses(Method::kSketch, is_free || (n_scans >= kFewestScans && bytes >= kFewestBytes));
  }

  // A factor pays while a solve with it costs no more than a few passes over its columns.
  bool active_set(Index order, double pass_cost) {
    constexpr Index kSmallFactor = 300;
    constexpr Index kLargestFactor = 6000;
    constexpr double kPassesPerSolve = 6;
    const bool is_cheap =
        order <= kSmallFactor || square(real(order)) <= kPassesPerSolve * pass_cost;
    return uses(Method::kActiveSet, is_cheap && order <= kLargestFactor);
  }

  bool row_space(Index n_rows, Index order, Index n_without_ridge) {
    constexpr Index kFewestFeatures = 300;   // up to here, their own factor costs little
    constexpr Index kMostWithoutRidge = 32;  // each takes a solve in every step
    const bool is_wide = n_rows <= kLargestHessian && order > std::max(2 * n_rows, kFewestFeatures);
    return uses(Method::kRowSpace, is_wide && n_without_ridge <= kMostWithoutRidge);
  }

  // A matrix that must be rebuilt has to be well below the size of its columns.
  bool stored_hessian(Index order, double pass_cost, bool is_constant) {
    const bool is_smaller = square(real(order)) <= (is_constant ? pass_cost : pass_cost / 2);
    return uses(Method::kStoredHessian,
                order <= kSmallHessian || (order <= kLargestHessian && is_smaller));
  }

  bool packed_columns(bool is_sparse, Index n_entries) {
    constexpr Index kMostDense = 1'000'000;  // whose copy then stays in cache
    return uses(Method::kPackedColumns, is_sparse || n_entries <= kMostDense);
  }

  bool direct_solve(Index order) {
    constexpr Index kLargestFactor = 600;  // beyond this, conjugate gradients are the cheaper
    return uses(Method::kDirectSolve, order <= kLargestFactor);
  }

  // Until the products that its age has cost add up to a new one.
  bool kept_factor(Index order, Index n_products) {
    constexpr double kPassesPerProduct = 2;  // over the matrix and its factor
    const double each = kPassesPerProduct * square(real(order));
    return uses(Method::kKeptFactor, real(n_products + 2) * each < factor_cost(order));
  }

  // Once a rough Hessian has cost one λ some steps, and as many more as differences would.
  bool differences(Index n_steps, Index order, bool is_stuck) {
    constexpr double kSteps = 20;
    return uses(Method::kDifferences,
                is_stuck || real(n_steps) > kSteps + kStepsPerDifference * real(order));
  }
};

}  // namespace mistjax
