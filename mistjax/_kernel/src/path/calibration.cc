#include "path/calibration.h"

namespace mistjax {
namespace {

constexpr int kMostRefinements = 50;
constexpr Index kNullMaxIter = 100'000;

}  // namespace

Calibration::Calibration(const Arguments& arguments, Problem& problem)
    : problem_(problem),
      given_(problem.stopping),
      is_of_residual_(arguments.flag("is_of_residual")) {}

void Calibration::set_null_loss(double loss) {
  Stopping& stopping = problem_.stopping;
  stopping.null_loss = loss;
  stopping.separation_loss = std::min(given_.separation_loss, stopping.near_perfect_loss());
}

void Calibration::measure_guess(const Point& guess, const Buffer& offset, bool can_separate) {
  const Design& design = problem_.design;
  Stopping& stopping = problem_.stopping;
  double curvature = 0;
  for (Index k = 0; k < problem_.n_classes; ++k) {
    const double intercept = guess.coef[design.n_features * problem_.n_classes + k];
    for (Index i = k * design.n_rows; i < (k + 1) * design.n_rows; ++i) {
      const double slope = std::abs(guess.rows[i]);
      const double bend = problem_.is_rowwise ? guess.curvature->diagonal[i] : slope;
      const double eta = intercept + (offset.empty() ? 0 : offset[i]);
      magnitude_ += is_of_residual_ ? slope : slope + bend * (1 + std::abs(eta));
      curvature += bend / real(problem_.n_classes);
    }
  }
  // Below half the least weight, no row can be on the wrong side.
  if (can_separate && std::all_of(offset.begin(), offset.end(), [](double x) { return x == 0; })) {
    double least = 1;
    for (const double weight : design.weights) least = weight > 0 ? std::min(least, weight) : least;
    given_.separation_loss = stopping.perfect_loss + least / 2;
  }
  stopping.curvature = curvature > 0 ? curvature : 1;
  stopping.scale = magnitude_ > 0 ? magnitude_ : 1;
  stopping.tol = stopping.default_tol();
  stopping.max_iter = kNullMaxIter;
  stopping.is_default = true;
  set_null_loss(guess.loss);
}

void Calibration::measure_null(const Point& null) {
  const Regularizer& regularizer = *problem_.regularizer;
  Stopping& stopping = problem_.stopping;
  double largest = 0;
  double unfitted = 0;
  for (const Index c : regularizer.all.coordinates) {
    const double force = std::abs(regularizer.feasible(c, null.coef[c], null.gradient[c]));
    if (regularizer.is_penalized(c)) {
      largest = worse(largest, force);
      least_unit_ = std::min(least_unit_, regularizer.unit[c]);
    } else {
      unfitted = worse(unfitted, force);
    }
  }
  // Where the gradient is all rounding error, the size of its terms stands in.
  const double noise = 8 * stopping.epsilon();
  const bool is_real = largest > std::max(noise * magnitude_, 10 * unfitted);
  const double scale = is_real ? largest : std::max(magnitude_, largest);
  stopping.scale = lam_max_ = scale > 0 ? scale : 1;
  has_gradient_ = largest > noise * stopping.scale;
  stopping.tol = given_.tol;
  stopping.max_iter = given_.max_iter;
  stopping.is_default = given_.is_default;
  set_null_loss(null.loss);
}

// By the secant method on the logs of λ and of the largest entry ratio. Most penalties need one
// step.
bool Calibration::refine_lam_max(const Point& null) {
  const Regularizer& regularizer = *problem_.regularizer;
  double ratio = 0;
  for (const Index block : regularizer.all.blocks) {
    const double own = regularizer.entry_ratio(block, null.gradient, null.slopes);
    if (std::isfinite(own)) ratio = std::max(ratio, own);
  }
  if (!has_gradient_ || ratio == 0) return true;
  const double log_lam = std::log(lam_max_);
  const double log_ratio = std::log(ratio);
  const double precision =
      regularizer.penalty.is_built_in() ? kEpsilon : problem_.stopping.epsilon();
  if (std::abs(log_ratio) <= 8 * precision || ++n_refinements_ > kMostRefinements) return true;
  const double elasticity = (last_log_ratio_ - log_ratio) / (log_lam - last_log_lam_);
  lam_max_ *= elasticity > 0 ? std::pow(ratio, 1 / std::clamp(elasticity, 0.1, 10.0)) : ratio;
  last_log_lam_ = log_lam;
  last_log_ratio_ = log_ratio;
  return false;
}

void Calibration::finish() {
  // λ is compared with a residual as λmax is with the scale, or more strictly.
  Stopping& stopping = problem_.stopping;
  const double per_lam = stopping.scale / lam_max_;
  stopping.kkt_per_lam = std::min(std::max(least_unit_, per_lam / 100), per_lam) / stopping.scale;
}

// A loss with linear tails may curve in the one row that the null model passes through, whatever
// the scale of y. Its slope and its height then tell more.
double Calibration::grid_curvature() const {
  const Stopping& stopping = problem_.stopping;
  const double secant = 2 * square(magnitude_) / (stopping.null_loss - stopping.perfect_loss);
  return problem_.has_linear_tails && secant > 0 ? std::min(stopping.curvature, secant)
                                                 : stopping.curvature;
}

}  // namespace mistjax
