// When a fit is good enough: the rules of docs/objective.md. Residuals are in the units of `kkt`.
#pragma once

#include "support/base.h"

namespace mistjax {

// As `mistjax.Status`.
enum class Status : std::int8_t {
  kRunning = -1,
  kConverged = 0,
  kMaxIter = 1,
  kSaturated = 2,
  kInvalidInput = 3,
  kStalled = 4,
  kFeatureLimit = 5,
};

// A fit aims at `goal` and `accuracy`. If rounding halts it first, it may still `suffice`.
struct Stopping {
  // Of λ and of the largest coefficient: half of the 0.1% that is promised, since one is estimated.
  static constexpr double kShare = 5e-4;
  static constexpr double kPolished = 1e-9;  // where more digits are cheap or expected
  static constexpr double kRunawayEta = 6;   // the |η| from which a coefficient may be running away

  bool is_narrow = false;  // whether JAX computes the loss in float32
  bool is_default = true;
  bool is_polished = false;
  double tol = 0;
  Index max_iter = 0;
  double scale = 1;        // the largest gradient of the null model, which divides the residual
  double kkt_per_lam = 1;  // λ times this is in the units of `kkt`
  double curvature = 1;    // the null model's, along a standardized column
  double null_loss = 0;
  double perfect_loss = 0;
  double separation_loss = -kInf;  // a lower loss proves that the data are separated

  double epsilon() const { return is_narrow ? std::numeric_limits<float>::epsilon() : kEpsilon; }
  double default_tol() const { return is_narrow ? 1e-4 : 1e-6; }
  // About the least residual that rounding allows.
  double floor() const { return (is_narrow ? 4 : 64) * epsilon(); }
  // How far the loss can fall. A user's family may not know its perfect loss, and then the gain of
  // a first feature stands in.
  double room() const {
    return null_loss > perfect_loss ? null_loss - perfect_loss : square(scale) / curvature;
  }
  // A change of the loss below which it has stopped changing.
  double negligible_gain() const { return std::max(1e-12, 2 * epsilon()) * room(); }

  // 1% of the null deviance
  double near_perfect_loss() const {
    return null_loss > perfect_loss ? perfect_loss + room() / 100 : -kInf;
  }

  double goal(double lam) const { return share_of(lam, kShare, floor(), 0); }

  // How near the solution to come, as a share of the largest coefficient. A small residual is no
  // proof where a coefficient is free to run away, whatever `tol` is.
  double accuracy(double lam, bool may_run_away, double max_eta) const {
    const double least = 100 * epsilon();
    double share = is_polished || lam == 0 ? std::max(kPolished, least) : kShare;
    if (!is_default) share = kInf;
    if (!may_run_away) return share;
    return std::min(share, max_eta > kRunawayEta ? std::max(1e-7, least) : kShare);
  }

  // For a fit at `error` from the solution, as a share of the largest coefficient.
  bool suffices(double lam, double kkt, double error) const {
    // In float32 a computed residual is itself uncertain by the floor.
    const double most =
        is_narrow ? share_of(lam, 0.1, -1, floor()) : share_of(lam, 2 * kShare, 1e-13, 0);
    const bool is_near = is_narrow ? !std::isfinite(error) || error <= 0.02 : error <= 1e-3;
    const bool is_exact = kkt <= (is_narrow ? floor() / 8 : 1e-12);  // as where none is unique
    return kkt <= most && (is_near || is_exact || !is_default);
  }

  // What errors are measured against: the largest coefficient, unless it is almost 0.
  double coef_size(double largest) const {
    return std::max(largest, (is_narrow ? 1e-2 : 1e-4) * scale / curvature);
  }

 private:
  double share_of(double lam, double share, double least, double margin) const {
    if (!is_default || lam == 0) return tol;
    return std::min(std::max(share * lam * kkt_per_lam - margin, least), tol);
  }
};

}  // namespace mistjax
