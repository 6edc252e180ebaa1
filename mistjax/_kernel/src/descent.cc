#include "descent.h"

#include <utility>

#include "runaway.h"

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
// A guide has failed if one λ takes these steps, and as many more as differences would cost. One
// difference costs about this share of a step.
constexpr double kStepsOfGuide = 20;
constexpr double kWastePerDifference = 0.3;

// A factor pays while a solve with it costs no more than a few passes over its columns.
constexpr Index kSmallFactor = 300;
constexpr Index kLargestFactor = 6000;
constexpr double kPassesPerSolve = 6;
// A step's cost beyond its passes, in dense entries read: the call, and the loss of one row.
constexpr double kCallCost = 3e4;
constexpr double kRowCost = 30;

}  // namespace

Descent::Descent(Problem& problem)
    : problem_(problem), active_set_(problem), row_space_(problem), thresholding_(problem) {}

void Descent::take_tangent(Point& point, double lam) const {
  const Regularizer& regularizer = problem_.regularizer;
  if (!regularizer.penalty.is_built_in()) return;  // JAX has taken it
  const Penalty penalty = regularizer.penalty;
  double total = regularizer.ridge_value(problem_.working, point.coef, lam);
  if (penalty.is_curved()) {
    regularizer.for_each_term(problem_.working, [&](Index term) {
      const double v = problem_.is_rescaled ? point.sharpness[term] : 1;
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

const Vec& Descent::slopes_at(const Lane& lane, const Point& point) const {
  return problem_.has_fixed_slopes() ? lane.fixed_slopes : point.slopes;
}

double Descent::residual_at(const Lane& lane, const Point& point, const Vec& slopes) const {
  double largest = 0;
  for (const Index block : problem_.working.blocks) {
    largest = worse(largest, problem_.regularizer.residual(block, point.coef, point.gradient,
                                                           slopes, lane.lam));
  }
  return largest;
}

Descent::Support Descent::survey(Lane& lane) const {
  const Regularizer& regularizer = problem_.regularizer;
  const Point& point = lane.point;
  const Vec& slopes = slopes_at(lane, point);
  Support support;
  Indices blocks;
  blocks.reserve(problem_.working.blocks.size());
  double whole = 0;
  double sum = 0;  // which keeps a NaN
  for (const Index block : problem_.working.blocks) {
    const bool counts = regularizer.size(block, point.coef) != 0 || slopes[block] == 0;
    // Most coefficients at 0 are well within their thresholds.
    if (!counts && regularizer.is_separable &&
        std::abs(point.gradient[block]) <= slopes[block] * regularizer.unit[block])
      continue;
    const double residual =
        regularizer.residual(block, point.coef, point.gradient, slopes, lane.lam);
    whole = std::max(whole, residual);
    sum += residual;
    if (!counts) continue;
    support.residual = std::max(support.residual, residual);
    blocks.push_back(block);
  }
  lane.residual = std::isnan(sum) ? kNan : whole;

  bool has_other = false;
  for (const Index block : blocks) {
    for (const Index c : regularizer.members(block)) {
      ++support.size;
      support.pass_cost += problem_.design.pass_cost(regularizer.feature_of(c));
      if (point.coef[c] == 0 || problem_.is_intercept(c)) continue;
      support.largest = std::max(support.largest, std::abs(point.coef[c]));
      const bool is_flat = point.slopes[block] == 0 && can_run_away(problem_, lane, c);
      (is_flat ? support.has_flat : has_other) = true;
    }
  }
  support.is_all_flat = support.has_flat && !has_other;
  return support;
}

void Descent::start(Lane& lane) {
  lane.status = Status::kRunning;
  lane.kind = Lane::Trial::kStart;
}

void Descent::resume(Lane& lane) {
  if (!problem_.regularizer.penalty.is_built_in()) {  // its slopes at this λ must come from JAX
    lane.trial.coef = lane.point.coef;
    return start(lane);
  }
  take_tangent(lane.point, lane.lam);
  open(lane);
}

void Descent::open(Lane& lane) {
  lane.status = Status::kRunning;
  lane.best_kkt = lane.least_loss = lane.error = kInf;
  lane.idle = lane.damping = 0;
  lane.is_level = false;
  lane.relaxation = {};
  // Pairs from the last, tiny steps would carry rounding error into the choice of the next valley.
  if (problem_.regularizer.penalty.is_curved()) minimizer_->unlearn();
  if (problem_.has_fixed_slopes()) lane.fixed_slopes = lane.point.slopes;
  const Support support = survey(lane);
  lane.kkt = lane.residual / problem_.stopping.scale;
  settle(lane, support);
}

void Descent::advance(Lane& lane) {
  if (lane.kind == Lane::Trial::kAppraisal) {
    lane.point.loss = lane.trial.loss;
    lane.status = lane.verdict;
    return;
  }
  if (lane.kind == Lane::Trial::kDifference) return take_difference(lane);
  if (problem_.is_rescaled && !lane.has_sharpness) {
    measure_sharpness(problem_, lane.trial);
    lane.has_sharpness = !problem_.regularizer.penalty.is_built_in();
    if (lane.has_sharpness) return;  // for JAX to take the tangent there
  }
  lane.has_sharpness = false;
  take_tangent(lane.trial, lane.lam);
  if (lane.kind == Lane::Trial::kStep) return judge(lane);
  std::swap(lane.point, lane.trial);
  lane.trial.coef = lane.target = lane.point.coef;
  open(lane);
}

void Descent::judge(Lane& lane) {
  const Regularizer& regularizer = problem_.regularizer;
  const Stopping& stopping = problem_.stopping;
  const Features& set = problem_.working;
  const Point& point = lane.point;
  const Point& trial = lane.trial;
  double first_slope = 0;
  double last_slope = 0;
  for (const Index c : set.coordinates) {
    first_slope += point.gradient[c] * (trial.coef[c] - point.coef[c]);
    last_slope += trial.gradient[c] * (trial.coef[c] - point.coef[c]);
  }
  const auto by_tangent = [&](const Point& at) {
    return regularizer.change(set, point.coef, trial.coef, slopes_at(lane, at), lane.lam);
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
    const double share = lane.search.share();
    last_slope +=
        regularizer.rate(set, point.coef, trial.coef, true, slopes_at(lane, trial), lane.lam);
    if (lane.search.refine({share, change, last_slope / share}, stopping.epsilon()))
      return place_trial(lane);
    if (last_slope <= 0 && is_blurred) change = std::min(change, last_slope);  // by convexity
  }
  // Far out along a runaway the loss is lower, but nothing can be computed there.
  const bool is_bounded = problem_.unit > 0 && std::isfinite(problem_.unit);
  const double room =
      is_bounded ? (point.reach + 16) / std::max(trial.reach - point.reach, 0.0) : kInf;
  const bool descends =
      change <= 0 ||
      (is_blurred && residual_at(lane, trial, slopes_at(lane, trial)) < lane.residual);
  if (descends && is_finite && room >= 1) return accept(lane, change, slope_change);

  const bool is_noise = std::abs(lane.search.first_slope() * lane.search.share()) <=
                        square(stopping.epsilon()) * size;
  if (!lane.search.can_go_on() || (is_blurred && (is_noise || lane.search.share() < 0.05)))
    return refuse(lane);
  lane.search.backtrack(change, room / 2);
  place_trial(lane);
}

void Descent::accept(Lane& lane, double change, double slope_change) {
  const Stopping& stopping = problem_.stopping;
  const double share = lane.search.share();
  const double before = lane.residual;
  if (!problem_.has_linear_tails || share == 1) minimizer_->learn(lane.point, lane.trial);
  std::swap(lane.point, lane.trial);
  const Support support = survey(lane);
  lane.kkt =
      (problem_.is_rescaled ? residual_at(lane, lane.point, lane.point.slopes) : lane.residual) /
      stopping.scale;
  lane.is_level =
      lane.is_exact && share == 1 && std::abs(slope_change) <= stopping.negligible_gain();
  count_idleness(lane, change);

  // Damping d shortens the next step to about residual / d.
  lane.damping = lane.damping > 1e-10 * stopping.curvature ? lane.damping / (share < 1 ? 1 : 8) : 0;
  if (share < 0.05 && lane.is_exact && problem_.is_rowwise && !problem_.has_linear_tails) {
    double taken = 0;
    for (const Index c : problem_.working.coordinates) {
      taken = std::max(taken, std::abs(lane.point.coef[c] - lane.trial.coef[c]));
    }
    if (taken > 0)
      lane.damping =
          std::max(4 * lane.damping, std::min(lane.residual / taken, stopping.curvature));
  }

  if (support.residual > std::max(kGoodStep * before, stopping.goal(lane.lam) * stopping.scale)) {
    const double lost =
        1 - std::min(std::log(support.residual / before), 0.0) / std::log(kGoodStep);
    waste_ += problem_.is_rowwise || has_differences() ? lost : kBlameOfGuide * lost;
  }
  const double passes =
      problem_.gram != nullptr ? square(real(support.size)) : 3 * support.pass_cost;
  const double rows =
      problem_.is_quadratic ? 0 : kCallCost + kRowCost * real(length(lane.point.rows));
  const double step_cost =
      passes + rows + (minimizer_ == &active_set_ ? square(real(support.size)) : 0);
  const bool is_short = share < (problem_.has_linear_tails ? 1 : 0.25);
  const bool is_stale = has_differences()
                            ? waste_ > kWastePerDifference * real(support.size)
                            : waste_ > 0 && waste_ * step_cost > minimizer_->renewal_cost();
  if (is_short) minimizer_->unlearn();
  if (is_short || is_stale) renew(lane);
  settle(lane, support);
}

// For a step that changed the objective by `change`.
void Descent::count_idleness(Lane& lane, double change) const {
  const Stopping& stopping = problem_.stopping;
  if (problem_.is_rescaled) {  // it has no objective, but a swing brings no new low
    change = lane.point.loss - lane.least_loss;
    lane.least_loss = std::min(lane.least_loss, lane.point.loss);
  }
  const double gain = -change / stopping.room();
  // The slopes measure a gain far below float32's rounding of the loss, as near a saddle.
  const bool is_sharp = stopping.is_narrow && !problem_.has_linear_tails && !problem_.is_rescaled;
  const double clear_gain = is_sharp ? kClearGainInFloat32 : std::sqrt(stopping.epsilon());
  const bool is_closer = lane.kkt < 0.8 * lane.best_kkt;
  if (is_closer) lane.best_kkt = lane.kkt;
  const bool suffices = stopping.suffices(lane.lam, lane.kkt, lane.error);
  if (is_closer || gain > clear_gain) {
    lane.idle = 0;
  } else if (gain > 8 * stopping.epsilon() ||
             (is_sharp && !suffices && gain > kLeastGainInFloat32)) {
    lane.idle += 0.125;
  } else if (!problem_.is_rowwise && !problem_.is_rescaled &&
             lane.kkt > kClearOfRounding * stopping.floor()) {
    lane.idle += 0.5;  // quasi-Newton steps do not lower the residual one by one
  } else {
    lane.idle += suffices ? kPatience / 3 : 1;
  }
}

void Descent::refuse(Lane& lane) {
  const Stopping& stopping = problem_.stopping;
  lane.idle += stopping.suffices(lane.lam, lane.kkt, lane.error) ? kPatience / 3 : 1;
  if (lane.is_exact) lane.damping = std::max(16 * lane.damping, 1e-6 * stopping.curvature);
  lane.is_level = false;
  minimizer_->unlearn();
  renew(lane);
  settle(lane, survey(lane));
}

void Descent::renew(const Lane& lane) {
  minimizer_->renew(lane.point, lane.lam);
  waste_ = 0;
}

void Descent::settle(Lane& lane, const Support& support) {
  const Stopping& stopping = problem_.stopping;
  const Point& point = lane.point;
  if (!std::isfinite(point.loss + point.penalty + lane.kkt))
    return end(lane, Status::kInvalidInput);
  if (lane.verdict != Status::kRunning) return end(lane, lane.verdict);
  if (support.is_all_flat && point.loss < stopping.separation_loss && lane.kkt < kSeparatedKkt) {
    return end(lane, Status::kSaturated);
  }

  const double accuracy = stopping.accuracy(lane.lam, support.has_flat, point.reach);
  const bool is_small = lane.kkt <= stopping.goal(lane.lam);
  // Along a runaway, steps stay long while the loss stands still.
  const bool is_deep = support.has_flat && point.reach > Stopping::kDeep;
  // Least squares is solved exactly, and one more step would measure nothing but rounding.
  const bool is_exact = problem_.is_quadratic && !stopping.is_narrow && !stopping.is_polished &&
                        lane.lam > 0 && lane.is_exact && lane.kkt <= stopping.floor();
  const bool is_proven =
      std::isinf(accuracy) || lane.kkt == 0 || is_exact || (is_deep && lane.is_level);
  const bool may_suffice = stopping.suffices(lane.lam, lane.kkt, 0);
  if (is_small && is_proven && may_suffice) return end(lane, Status::kConverged);

  double patience = problem_.has_linear_tails ? kPatienceOfPivots : kPatience;
  if (problem_.is_rescaled) patience = kPatienceOfRescaling;
  if (problem_.is_rescaled && problem_.unit > 0 && lane.idle >= kPatienceIfNearPerfect &&
      point.loss < stopping.near_perfect_loss() && !may_suffice) {
    return end(lane, Status::kSaturated);
  }
  const bool is_spent = lane.n_iter >= stopping.max_iter;
  if (!is_spent && wants_differences(lane, support, patience) &&
      lane.differences.begin(problem_, point, lane.trial)) {
    lane.kind = Lane::Trial::kDifference;
    return;
  }
  const bool has_ended = is_spent || lane.idle >= patience;
  if (has_ended && !may_suffice) return end(lane, is_spent ? Status::kMaxIter : Status::kStalled);

  if (is_deep && is_small && problem_.is_rowwise && !minimizer_->is_fresh(point)) {
    minimizer_->unlearn();  // what curvature a runaway had a step ago is gone
    renew(lane);
  }
  const Index n_taken = lane.n_iter;
  propose(lane, support, accuracy);
  const bool is_solved = is_small && lane.error <= accuracy;
  if (is_solved || has_ended) {
    const bool suffices = stopping.suffices(lane.lam, lane.kkt, lane.error);
    if (suffices || has_ended) {
      lane.n_iter = n_taken;
      return end(lane, suffices   ? Status::kConverged
                       : is_spent ? Status::kMaxIter
                                  : Status::kStalled);
    }
  }
  lane.kind = Lane::Trial::kStep;
  place_trial(lane);
}

bool Descent::has_differences() const {
  return minimizer_->hessian() != nullptr && minimizer_->hessian()->is_assigned();
}

// Once the guide has failed at one λ, differences take its place at each renewal. Along a runaway,
// or in float32, they would measure rounding.
bool Descent::wants_differences(Lane& lane, const Support& support, double patience) {
  if (problem_.is_rowwise || problem_.stopping.is_narrow || support.has_flat) return false;
  const double slow = kStepsOfGuide + kWastePerDifference * real(support.size);
  if (!has_guide_failed_ && (real(lane.n_iter) > slow || lane.idle >= patience)) {
    has_guide_failed_ = true;
    lane.idle = 0;
  }
  return has_guide_failed_ && minimizer_->hessian() != nullptr && !has_differences() &&
         lane.kkt > problem_.stopping.goal(lane.lam);
}

void Descent::take_difference(Lane& lane) {
  if (lane.differences.take(lane.point, lane.trial)) return;
  if (Hessian* hessian = minimizer_->hessian()) lane.differences.assign_to(*hessian, lane.point);
  minimizer_->forget_factor();
  minimizer_->unlearn();
  waste_ = 0;
  lane.is_level = false;
  settle(lane, survey(lane));
}

void Descent::propose(Lane& lane, const Support& support, double accuracy) {
  const Regularizer& regularizer = problem_.regularizer;
  const Stopping& stopping = problem_.stopping;
  const Features& set = problem_.working;
  const Point& point = lane.point;
  const double goal = stopping.goal(lane.lam) * stopping.scale;
  if (problem_.is_rescaled && lane.residual <= kSettled * lane.kkt * stopping.scale) {
    lane.relaxation.move(set.coordinates, point.slopes, lane.fixed_slopes);
    lane.residual = residual_at(lane, point, lane.fixed_slopes);
  }

  const bool is_cheap = support.size <= kSmallFactor ||
                        square(real(support.size)) <= kPassesPerSolve * support.pass_cost;
  Minimizer* best = &thresholding_;
  if (regularizer.is_separable && is_cheap && support.size <= kLargestFactor) best = &active_set_;
  if (row_space_.suits(lane.lam)) best = &row_space_;
  if (best != minimizer_) {
    minimizer_ = best;
    minimizer_->unlearn();
    renew(lane);
  }

  const double size = stopping.coef_size(support.largest);
  const bool is_true =
      problem_.is_rowwise && (minimizer_ == &thresholding_ || minimizer_->is_fresh(point));
  const double margin = is_true && !regularizer.penalty.is_curved() ? 1 : kGuideMargin;
  const Vec& slopes = slopes_at(lane, point);
  const Index most_steps = std::max<Index>(stopping.max_iter - lane.n_iter, 1);
  const Surrogate surrogate{point,        slopes,        lane.lam, std::exchange(lane.origin, kNan),
                            lane.damping, lane.residual, goal,     accuracy * size / margin,
                            most_steps};
  const Proposal proposal = minimizer_->minimize(surrogate, lane.target);
  lane.n_iter += std::clamp<Index>(proposal.n_steps, 1, most_steps);
  const bool is_undamped =
      lane.damping * proposal.error <= 0.1 * lane.residual || lane.damping == 0;
  lane.error = is_undamped ? margin * proposal.error / size : kInf;
  lane.is_exact = minimizer_->is_fresh(point) || !problem_.is_rowwise;

  double slope = 0;
  for (const Index c : set.coordinates) {
    // The surrogate has an intercept either way, which takes the mean out of its curvature.
    if (!problem_.fits_intercept && problem_.is_intercept(c)) lane.target[c] = 0;
    slope += point.gradient[c] * (lane.target[c] - point.coef[c]);
  }
  lane.search =
      LineSearch(slope + regularizer.rate(set, point.coef, lane.target, false, slopes, lane.lam));
}

void Descent::place_trial(Lane& lane) const {
  const double share = lane.search.share();
  // Least squares is not evaluated again, so nothing else would keep it to the digits it returns.
  const bool narrows = problem_.stopping.is_narrow && problem_.is_quadratic;
  for (const Index c : problem_.working.coordinates) {
    const double from = lane.point.coef[c];
    double to = share == 1 ? lane.target[c] : from + share * (lane.target[c] - from);
    if (narrows && problem_.regularizer.is_inside(c, to)) {
      to = static_cast<float>(to);
    }
    lane.trial.coef[c] = problem_.regularizer.clip(c, to);
  }
}

void Descent::end(Lane& lane, Status status) const {
  lane.status = status;
  update_runaways(problem_, lane);
  if (!problem_.is_one_step || status == Status::kInvalidInput) return;
  lane.verdict = status;
  lane.status = Status::kRunning;
  lane.kind = Lane::Trial::kAppraisal;
  lane.trial.coef = lane.point.coef;
}

}  // namespace mistjax
