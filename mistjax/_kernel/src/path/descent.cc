#include "path/descent.h"

#include <utility>

#include "path/runaway.h"

namespace mistjax {
namespace {

constexpr double kPatience = 8;            // idle steps
constexpr double kPatienceOfPivots = 200;  // a pivot gains little, and need not lower the residual
// With `rescale` the residual can rise for long while a feature enters. The slopes move once the
// weighted lasso's residual is `kSettled` of theirs.
constexpr double kPatienceOfRescaling = 300;
constexpr double kSettled = 0.2;
// Near separation the curvature collapses, and slopes and coefficients chase each other.
constexpr double kPatienceIfNearPerfect = 30;
constexpr double kClearOfRounding = 1000;  // times the least residual that it allows
// Shares of the null deviance: about 100 roundings of the loss, and 100 squared of a slope.
constexpr double kClearGainInFloat32 = 1e-5;
constexpr double kLeastGainInFloat32 = 1e-12;
constexpr double kSeparatedKkt = 3e-3;
constexpr double kGuideMargin = 10;  // by which an old or rough curvature may understate an error
constexpr double kGoodStep = 0.01;   // what a step with a fresh curvature leaves of the residual

constexpr double kBlameOfGuide = 0.1;  // its age, where a curvature is rough even when it is new

}  // namespace

Descent::Descent(Problem& problem, Fit& fit)
    : problem_(problem),
      fit_(fit),
      active_set_(problem),
      row_space_(problem),
      thresholding_(problem) {}

void Descent::take_tangent(Point& point, double lam) const {
  const Regularizer& regularizer = *problem_.regularizer;
  if (!regularizer.penalty.is_built_in()) return;  // JAX has taken it
  const Penalty penalty = regularizer.penalty;
  double total = regularizer.ridge_value(problem_.working, point.coef, lam);
  if (penalty.is_curved()) {
    regularizer.for_each_term(problem_.working, [&](Index term) {
      const double v = problem_.is_rescaled ? point.column_bends[term] : 1;
      const double r = v * regularizer.size(term, point.coef);
      const double level = lam * regularizer.weight[term];
      point.slopes[term] = penalty.slope(r, level);
      if (r != 0) total += penalty.value(r, level) / v;
    });
  } else {
    regularizer.for_each_term(problem_.working, [&](Index term) {
      point.slopes[term] = lam * regularizer.weight[term];
      total += point.slopes[term] * regularizer.size(term, point.coef);
    });
  }
  point.penalty = total;
}

const Vec& Descent::slopes_at(const Point& point) const {
  return problem_.has_fixed_slopes() ? fit_.fixed_slopes : point.slopes;
}

double Descent::residual_at(const Point& point, const Vec& slopes) const {
  double largest = 0;
  for (const Index block : problem_.working.blocks) {
    largest = worse(largest, problem_.regularizer->residual(block, point.coef, point.gradient,
                                                            slopes, fit_.lam));
  }
  return largest;
}

Descent::Support Descent::survey() const {
  const Regularizer& regularizer = *problem_.regularizer;
  const Point& point = fit_.point;
  const Vec& slopes = slopes_at(point);
  Support support;
  Indices blocks;
  blocks.reserve(problem_.working.blocks.size());
  double whole = 0;
  for (const Index block : problem_.working.blocks) {
    const bool counts = regularizer.size(block, point.coef) != 0 || slopes[block] == 0;
    // Most are at 0, and few of those exceed their thresholds by more than all before them.
    if (!counts && regularizer.is_elementwise &&
        std::abs(point.gradient[block]) - slopes[block] * regularizer.unit[block] <= whole)
      continue;
    const double residual =
        regularizer.residual(block, point.coef, point.gradient, slopes, fit_.lam);
    whole = worse(whole, residual);
    if (!counts) continue;
    support.residual = std::max(support.residual, residual);
    blocks.push_back(block);
  }
  fit_.residual = whole;

  bool has_other = false;
  for (const Index block : blocks) {
    for (const Index c : regularizer.members(block)) {
      ++support.size;
      support.pass_cost += problem_.design.pass_cost(regularizer.feature_of(c));
      if (point.coef[c] == 0 || problem_.is_intercept(c)) continue;
      support.largest = std::max(support.largest, std::abs(point.coef[c]));
      const bool is_flat = point.slopes[block] == 0 && can_run_away(problem_, fit_, c);
      (is_flat ? support.has_flat : has_other) = true;
    }
  }
  support.is_all_flat = support.has_flat && !has_other;
  return support;
}

void Descent::resume() {
  if (!problem_.regularizer->penalty.is_built_in()) {  // its slopes at this λ must come from JAX
    fit_.trial.coef = fit_.point.coef;
    return fit_.start();
  }
  take_tangent(fit_.point, fit_.lam);
  open();
}

void Descent::open() {
  fit_.status = Status::kRunning;
  fit_.best_kkt = fit_.least_loss = fit_.error = kInf;
  fit_.idle = fit_.damping = 0;
  fit_.is_level = false;
  fit_.relaxation = {};
  // Pairs from the last, tiny steps would carry rounding error into the choice of the next valley.
  if (problem_.regularizer->penalty.is_curved()) minimizer_->unlearn();
  if (problem_.has_fixed_slopes()) fit_.fixed_slopes = fit_.point.slopes;
  const Support support = survey();
  fit_.kkt = fit_.residual / problem_.stopping.scale;
  settle(support);
}

void Descent::advance() {
  if (fit_.kind == Fit::Trial::kAppraisal) {
    fit_.point.loss = fit_.trial.loss;
    fit_.status = fit_.final_status;
    return;
  }
  if (fit_.kind == Fit::Trial::kDifference) return take_difference();
  if (problem_.is_rescaled && !fit_.has_bends) {
    measure_column_bends(problem_, fit_.trial);
    fit_.has_bends = !problem_.regularizer->penalty.is_built_in();
    if (fit_.has_bends) return;  // for JAX to take the tangent there
  }
  fit_.has_bends = false;
  take_tangent(fit_.trial, fit_.lam);
  if (fit_.kind == Fit::Trial::kStep) return judge();
  std::swap(fit_.point, fit_.trial);
  fit_.trial.coef = fit_.target = fit_.point.coef;
  open();
}

void Descent::judge() {
  const Regularizer& regularizer = *problem_.regularizer;
  const Stopping& stopping = problem_.stopping;
  const Features& set = problem_.working;
  const Point& point = fit_.point;
  const Point& trial = fit_.trial;
  double first_slope = 0;
  double last_slope = 0;
  for (const Index c : set.coordinates) {
    first_slope += point.gradient[c] * (trial.coef[c] - point.coef[c]);
    last_slope += trial.gradient[c] * (trial.coef[c] - point.coef[c]);
  }
  const auto by_tangent = [&](const Point& at) {
    return regularizer.change(set, point.coef, trial.coef, slopes_at(at), fit_.lam);
  };
  const bool is_curved = problem_.has_moving_slopes();
  const double of_penalty =
      is_curved ? (by_tangent(point) + by_tangent(trial)) / 2 : by_tangent(point);
  const double slope_change = (first_slope + last_slope) / 2 + of_penalty;

  // Where two objectives differ by rounding alone, the slopes at both ends judge the step.
  double change =
      trial.loss - point.loss + (is_curved ? trial.penalty - point.penalty : of_penalty);
  const double size = std::abs(point.loss + point.penalty) + std::abs(stopping.null_loss);
  const bool is_blurred = std::abs(change) <= 1024 * stopping.epsilon() * size;
  if (is_blurred) change = slope_change;
  const bool is_finite = std::isfinite(change + slope_change);

  if (problem_.has_linear_tails && is_finite) {
    const double share = fit_.search.share();
    last_slope += regularizer.rate(set, point.coef, trial.coef, true, slopes_at(trial), fit_.lam);
    if (fit_.search.refine({share, change, last_slope / share}, stopping.epsilon()))
      return place_trial();
    if (last_slope <= 0 && is_blurred) change = std::min(change, last_slope);  // by convexity
  }
  // Far out along a runaway the loss is lower, but nothing can be computed there.
  const bool is_bounded = problem_.predictor_unit > 0 && std::isfinite(problem_.predictor_unit);
  const double room =
      is_bounded ? (point.max_eta + 16) / std::max(trial.max_eta - point.max_eta, 0.0) : kInf;
  const bool descends =
      change <= 0 || (is_blurred && residual_at(trial, slopes_at(trial)) < fit_.residual);
  if (descends && is_finite && room >= 1) return accept(change, slope_change);

  const bool is_noise = std::abs(fit_.search.first_slope() * fit_.search.share()) <=
                        square(stopping.epsilon()) * size;
  if (!fit_.search.can_go_on() || (is_blurred && (is_noise || fit_.search.share() < 0.05)))
    return refuse();
  fit_.search.backtrack(change, room / 2);
  place_trial();
}

void Descent::accept(double change, double slope_change) {
  const Stopping& stopping = problem_.stopping;
  const double share = fit_.search.share();
  const double before = fit_.residual;
  if (!problem_.has_linear_tails || share == 1) minimizer_->learn(fit_.point, fit_.trial);
  std::swap(fit_.point, fit_.trial);
  const Support support = survey();
  fit_.kkt = (problem_.is_rescaled ? residual_at(fit_.point, fit_.point.slopes) : fit_.residual) /
             stopping.scale;
  fit_.is_level =
      fit_.is_exact && share == 1 && std::abs(slope_change) <= stopping.negligible_gain();
  count_idleness(change);

  // Damping d shortens the next step to about residual / d.
  fit_.damping = fit_.damping > 1e-10 * stopping.curvature ? fit_.damping / (share < 1 ? 1 : 8) : 0;
  if (share < 0.05 && fit_.is_exact && problem_.is_rowwise && !problem_.has_linear_tails) {
    double taken = 0;
    for (const Index c : problem_.working.coordinates) {
      taken = std::max(taken, std::abs(fit_.point.coef[c] - fit_.trial.coef[c]));
    }
    if (taken > 0)
      fit_.damping =
          std::max(4 * fit_.damping, std::min(fit_.residual / taken, stopping.curvature));
  }

  if (support.residual > std::max(kGoodStep * before, stopping.goal(fit_.lam) * stopping.scale)) {
    const double lost =
        1 - std::min(std::log(support.residual / before), 0.0) / std::log(kGoodStep);
    waste_ += problem_.is_rowwise || has_differences() ? lost : kBlameOfGuide * lost;
  }
  const double passes =
      problem_.gram != nullptr ? square(real(support.size)) : 3 * support.pass_cost;
  const double rows =
      problem_.is_quadratic ? 0 : Policy::evaluation_cost(real(length(fit_.point.rows)));
  const double step_cost =
      passes + rows + (minimizer_ == &active_set_ ? square(real(support.size)) : 0);
  const bool is_short = share < (problem_.has_linear_tails ? 1 : 0.25);
  const bool is_stale = has_differences()
                            ? waste_ > Policy::kStepsPerDifference * real(support.size)
                            : waste_ > 0 && waste_ * step_cost > minimizer_->renewal_cost();
  if (is_short) minimizer_->unlearn();
  if (is_short || is_stale) renew();
  settle(support);
}

// For a step that changed the objective by `change`.
void Descent::count_idleness(double change) const {
  const Stopping& stopping = problem_.stopping;
  if (problem_.is_rescaled) {  // it has no objective, but a swing brings no new low
    change = fit_.point.loss - fit_.least_loss;
    fit_.least_loss = std::min(fit_.least_loss, fit_.point.loss);
  }
  const double gain = -change / stopping.room();
  // The slopes measure a gain far below float32's rounding of the loss, as near a saddle.
  const bool is_sharp = stopping.is_narrow && !problem_.has_linear_tails && !problem_.is_rescaled;
  const double clear_gain = is_sharp ? kClearGainInFloat32 : std::sqrt(stopping.epsilon());
  const bool is_closer = fit_.kkt < 0.8 * fit_.best_kkt;
  if (is_closer) fit_.best_kkt = fit_.kkt;
  const bool suffices = stopping.suffices(fit_.lam, fit_.kkt, fit_.error);
  if (is_closer || gain > clear_gain) {
    fit_.idle = 0;
  } else if (gain > 8 * stopping.epsilon() ||
             (is_sharp && !suffices && gain > kLeastGainInFloat32)) {
    fit_.idle += 0.125;
  } else if (!problem_.is_rowwise && !problem_.is_rescaled &&
             fit_.kkt > kClearOfRounding * stopping.floor()) {
    fit_.idle += 0.5;  // quasi-Newton steps do not lower the residual one by one
  } else {
    fit_.idle += suffices ? kPatience / 3 : 1;
  }
}

void Descent::refuse() {
  const Stopping& stopping = problem_.stopping;
  fit_.idle += stopping.suffices(fit_.lam, fit_.kkt, fit_.error) ? kPatience / 3 : 1;
  if (fit_.is_exact) fit_.damping = std::max(16 * fit_.damping, 1e-6 * stopping.curvature);
  fit_.is_level = false;
  minimizer_->unlearn();
  renew();
  settle(survey());
}

void Descent::renew() {
  minimizer_->renew(fit_.point, fit_.lam);
  waste_ = 0;
}

void Descent::settle(const Support& support) {
  const Stopping& stopping = problem_.stopping;
  const Point& point = fit_.point;
  if (!std::isfinite(point.loss + point.penalty + fit_.kkt)) return end(Status::kInvalidInput);
  if (fit_.final_status != Status::kRunning) return end(fit_.final_status);
  if (support.is_all_flat && point.loss < stopping.separation_loss && fit_.kkt < kSeparatedKkt) {
    return end(Status::kSaturated);
  }

  const double accuracy = stopping.accuracy(fit_.lam, support.has_flat, point.max_eta);
  const bool is_small = fit_.kkt <= stopping.goal(fit_.lam);
  // Along a runaway, steps stay long while the loss stands still.
  const bool is_deep = support.has_flat && point.max_eta > Stopping::kRunawayEta;
  // Least squares is solved exactly, and one more step would measure nothing but rounding.
  const double rounding = !stopping.is_polished      ? stopping.floor()
                          : problem_.gram != nullptr ? stopping.floor() / 8
                                                     : 0;
  const bool is_exact = problem_.is_quadratic && !stopping.is_narrow && fit_.lam > 0 &&
                        fit_.is_exact && fit_.kkt <= rounding;
  const bool is_proven =
      std::isinf(accuracy) || fit_.kkt == 0 || is_exact || (is_deep && fit_.is_level);
  const bool may_suffice = stopping.suffices(fit_.lam, fit_.kkt, 0);
  if (is_small && is_proven && may_suffice) return end(Status::kConverged);

  double patience = problem_.has_linear_tails ? kPatienceOfPivots : kPatience;
  if (problem_.is_rescaled) patience = kPatienceOfRescaling;
  if (problem_.is_rescaled && problem_.predictor_unit > 0 && fit_.idle >= kPatienceIfNearPerfect &&
      point.loss < stopping.near_perfect_loss() && !may_suffice) {
    return end(Status::kSaturated);
  }
  const bool is_spent = fit_.n_iter >= stopping.max_iter;
  if (!is_spent && wants_differences(support, patience) &&
      fit_.differences.begin(problem_, point, fit_.trial)) {
    fit_.kind = Fit::Trial::kDifference;
    return;
  }
  const bool has_ended = is_spent || fit_.idle >= patience;
  if (has_ended && !may_suffice) return end(is_spent ? Status::kMaxIter : Status::kStalled);

  if (is_deep && is_small && problem_.is_rowwise && !minimizer_->is_fresh(point)) {
    minimizer_->unlearn();  // what curvature a runaway had a step ago is gone
    renew();
  }
  const Index n_taken = fit_.n_iter;
  propose(support, accuracy);
  const bool is_solved = is_small && fit_.error <= accuracy;
  if (is_solved || has_ended) {
    const bool suffices = stopping.suffices(fit_.lam, fit_.kkt, fit_.error);
    if (suffices || has_ended) {
      fit_.n_iter = n_taken;
      return end(suffices ? Status::kConverged : is_spent ? Status::kMaxIter : Status::kStalled);
    }
  }
  fit_.kind = Fit::Trial::kStep;
  place_trial();
}

bool Descent::has_differences() const {
  return minimizer_->hessian() != nullptr && minimizer_->hessian()->is_assigned();
}

// Once the guide has failed at one λ, differences take its place at each renewal. Along a runaway,
// or in float32, they would measure rounding.
bool Descent::wants_differences(const Support& support, double patience) {
  if (problem_.is_rowwise || problem_.stopping.is_narrow || support.has_flat) return false;
  if (!has_guide_failed_ &&
      problem_.design.policy.differences(fit_.n_iter, support.size, fit_.idle >= patience)) {
    has_guide_failed_ = true;
    fit_.idle = 0;
  }
  return has_guide_failed_ && minimizer_->hessian() != nullptr && !has_differences() &&
         fit_.kkt > problem_.stopping.goal(fit_.lam);
}

void Descent::take_difference() {
  if (fit_.differences.take(fit_.point, fit_.trial)) return;
  if (Hessian* hessian = minimizer_->hessian()) fit_.differences.assign_to(*hessian, fit_.point);
  minimizer_->forget_factor();
  minimizer_->unlearn();
  waste_ = 0;
  fit_.is_level = false;
  settle(survey());
}

Minimizer* Descent::choose_minimizer(const Support& support) {
  Policy& policy = problem_.design.policy;
  if (row_space_.suits(fit_.lam)) return &row_space_;
  if (problem_.regularizer->is_elementwise && policy.active_set(support.size, support.pass_cost))
    return &active_set_;
  policy.uses(Method::kThresholding);  // which is valid everywhere
  return &thresholding_;
}

void Descent::propose(const Support& support, double accuracy) {
  const Regularizer& regularizer = *problem_.regularizer;
  const Stopping& stopping = problem_.stopping;
  const Features& set = problem_.working;
  const Point& point = fit_.point;
  const double goal = stopping.goal(fit_.lam) * stopping.scale;
  if (problem_.is_rescaled && fit_.residual <= kSettled * fit_.kkt * stopping.scale) {
    fit_.relaxation.move(set.coordinates, point.slopes, fit_.fixed_slopes);
    fit_.residual = residual_at(point, fit_.fixed_slopes);
  }

  if (Minimizer* best = choose_minimizer(support); best != minimizer_) {
    minimizer_ = best;
    minimizer_->unlearn();
    renew();
  }

  const double size = stopping.coef_size(support.largest);
  const bool is_true =
      problem_.is_rowwise && (minimizer_ == &thresholding_ || minimizer_->is_fresh(point));
  const double margin = is_true && !regularizer.penalty.is_curved() ? 1 : kGuideMargin;
  const Vec& slopes = slopes_at(point);
  const Index most_steps = std::max<Index>(stopping.max_iter - fit_.n_iter, 1);
  const Surrogate surrogate{point,        slopes,        fit_.lam, std::exchange(fit_.origin, kNan),
                            fit_.damping, fit_.residual, goal,     accuracy * size / margin,
                            most_steps};
  const Proposal proposal = minimizer_->minimize(surrogate, fit_.target);
  fit_.n_iter += std::clamp<Index>(proposal.n_steps, 1, most_steps);
  const bool is_undamped =
      fit_.damping * proposal.error <= 0.1 * fit_.residual || fit_.damping == 0;
  // A damped step does not measure the error. But one that was small grows by at most that step.
  const double carried = fit_.error + margin * proposal.error / size;
  fit_.error = carried <= Stopping::kShare ? carried : kInf;
  if (is_undamped) fit_.error = margin * proposal.error / size;
  fit_.is_exact = minimizer_->is_fresh(point) || !problem_.is_rowwise;

  double slope = 0;
  for (const Index c : set.coordinates) {
    // The surrogate has an intercept either way, which takes the mean out of its curvature.
    if (!problem_.fits_intercept && problem_.is_intercept(c)) fit_.target[c] = 0;
    slope += point.gradient[c] * (fit_.target[c] - point.coef[c]);
  }
  fit_.search =
      LineSearch(slope + regularizer.rate(set, point.coef, fit_.target, false, slopes, fit_.lam));
}

void Descent::place_trial() const {
  const double share = fit_.search.share();
  // Least squares is not evaluated again, so nothing else would keep it to the digits it returns.
  const bool narrows = problem_.stopping.is_narrow && problem_.is_quadratic;
  for (const Index c : problem_.working.coordinates) {
    const double from = fit_.point.coef[c];
    double to = share == 1 ? fit_.target[c] : from + share * (fit_.target[c] - from);
    if (narrows && problem_.regularizer->is_inside(c, to)) {
      to = static_cast<float>(to);
    }
    fit_.trial.coef[c] = problem_.regularizer->clip(c, to);
  }
}

void Descent::end(Status status) const {
  fit_.status = status;
  update_runaways(problem_, fit_);
  if (!problem_.is_one_step || status == Status::kInvalidInput) return;
  fit_.final_status = status;
  fit_.status = Status::kRunning;
  fit_.kind = Fit::Trial::kAppraisal;
  fit_.trial.coef = fit_.point.coef;
}

}  // namespace mistjax
