#include "calibration.h"

namespace mistjax {
namespace {

constexpr int kMostRefinements = 50;
constexpr Index kNullMaxIter = 100'000;
// At the end of the default grid, the most curvature that ridge may add, as a share of the loss's.
constexpr double kLastRidgeIfTall = 0.01;
constexpr double kLastRidgeIfWide = 0.1;

}  // namespace

Calibration::Calibration(const Arguments& arguments, Problem& problem)
    : problem_(problem),
      given_(problem.stopping),
      is_of_residual_(arguments.flag("is_of_residual")),
      standardizes_(arguments.flag("standardize")),
      is_ridge_alone_(arguments.number("l1_ratio") == 0),
      n_lams_(arguments.setting("n_lams")),
      min_ratio_(arguments.number_or("min_ratio", kNan)) {
  require(n_lams_ > 0, "there is no λ");
  if (arguments.has("lams")) lams_ = arguments.array("lams").to_vec();
  if (!is_ridge_alone_) return;
  const Vec weights = arguments.array("penalty_weights").to_vec();
  for (Index j = 0; j < length(weights); ++j) {
    if (problem.regularizer.ridge[j * problem.n_classes] > 0 && std::isfinite(weights[j]))
      ridged_.push_back(j);
  }
}

void Calibration::set_null_loss(double loss) {
  Stopping& stopping = problem_.stopping;
  stopping.null_loss = loss;
  stopping.separation_loss = std::min(given_.separation_loss, stopping.near_perfect_loss());
}

void Calibration::measure_guess(const Point& guess, const Buffer& offset, bool is_separable) {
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
  if (is_separable && std::all_of(offset.begin(), offset.end(), [](double x) { return x == 0; })) {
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
  const Regularizer& regularizer = problem_.regularizer;
  Stopping& stopping = problem_.stopping;
  double largest = 0;
  double unfitted = 0;
  for (const Index c : regularizer.all.coordinates) {
    const double force = std::abs(regularizer.feasible(c, null.coef[c], null.gradient[c]));
    if (regularizer.is_penalized(c)) {
      largest = worse(largest, force);
      least_unit_ = std::min(least_unit_, regularizer.unit[c]);
      least_ridge_ = std::min(least_ridge_, regularizer.ridge_curvature(c, 1));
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

// By the secant method on the logs of λ and of the largest pressure. Most penalties need one step.
bool Calibration::refine_lam_max(const Point& null) {
  const Regularizer& regularizer = problem_.regularizer;
  double pressure = 0;
  for (const Index block : regularizer.all.blocks) {
    const double own = regularizer.pressure(block, null.gradient, null.slopes);
    if (std::isfinite(own)) pressure = std::max(pressure, own);
  }
  if (!has_gradient_ || pressure == 0) return true;
  const double log_lam = std::log(lam_max_);
  const double log_pressure = std::log(pressure);
  const double precision =
      regularizer.penalty.is_built_in() ? kEpsilon : problem_.stopping.epsilon();
  if (std::abs(log_pressure) <= 8 * precision || ++n_refinements_ > kMostRefinements) return true;
  const double elasticity = (last_log_pressure_ - log_pressure) / (log_lam - last_log_lam_);
  lam_max_ *= elasticity > 0 ? std::pow(pressure, 1 / std::clamp(elasticity, 0.1, 10.0)) : pressure;
  last_log_lam_ = log_lam;
  last_log_pressure_ = log_pressure;
  return false;
}

Vec Calibration::finish() {
  // λ is compared with a residual as λmax is with the scale, or more strictly.
  Stopping& stopping = problem_.stopping;
  const double per_lam = stopping.scale / lam_max_;
  stopping.lam_unit = std::min(std::max(least_unit_, per_lam / 100), per_lam) / stopping.scale;
  return lams_.empty() ? default_grid() : lams_;
}

// A loss with linear tails may curve in the one row that the null model passes through, whatever
// the scale of y. Its slope and its height then tell more.
double Calibration::grid_curvature() const {
  const Stopping& stopping = problem_.stopping;
  const double secant = 2 * square(magnitude_) / (stopping.null_loss - stopping.perfect_loss);
  return problem_.has_linear_tails && secant > 0 ? std::min(stopping.curvature, secant)
                                                 : stopping.curvature;
}

Vec Calibration::default_grid() const {
  const Design& design = problem_.design;
  const bool is_tall = design.n_obs > real(design.n_features);
  double top = lam_max_;
  double ratio = is_tall ? 1e-4 : 1e-2;
  if (!ridged_.empty()) {
    // Ridge alone zeroes nothing. It halves a direction's effect where λ equals the curvature
    // there.
    double total = 0;
    double least = kInf;
    for (const Index j : ridged_) {
      const double curvature = grid_curvature() / (standardizes_ ? 1 : square(design.factor[j]));
      total += curvature;
      least = std::min(least, curvature);
    }
    top = 100 * total;
    ratio = (is_tall ? 1e-4 * least : 1e-3 * total / design.n_obs) / top;
  } else if (std::isfinite(least_ridge_)) {
    // λmax grows with the units of y, and ridge's effect does not.
    const double last = (is_tall ? kLastRidgeIfTall : kLastRidgeIfWide) * grid_curvature();
    ratio = std::min(ratio, last / (least_ridge_ * top));
  }
  if (!std::isnan(min_ratio_)) ratio = min_ratio_;
  Vec lams(n_lams_);
  for (Index i = 0; i < n_lams_; ++i) {
    lams[i] = top * std::pow(ratio, real(i) / real(std::max<Index>(n_lams_ - 1, 1)));
    if (given_.is_narrow) lams[i] = static_cast<float>(lams[i]);  // as it will be reported
  }
  return lams;
}

}  // namespace mistjax
