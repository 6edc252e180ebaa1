#include "methods/thresholding.h"

#include <utility>

#include "methods/anderson.h"

namespace mistjax {
namespace {

constexpr Index kSweepsPerNewton = 40;  // about what conjugate gradients cost
constexpr Index kMostSweeps = 1000;     // in one MM step, so that Python has its turn
constexpr Index kProbeEvery = 10;       // values of λ; the inverse norm changes slowly along a path
constexpr double kInverseNormMargin = 3;
constexpr double kSettled = 0.5;    // of the residual; a stronger force at a kink calls for sweeps
constexpr double kLeastGain = 0.9;  // what a useful step leaves of the residual, at most
constexpr double kSlow = 0.3;       // what a step of sweeps leaves of it, if Newton's is called for
// A surrogate is not worth solving much further than it is right.
constexpr double kForcing = 0.03;
constexpr double kForcingIfExact = 0.003;

}  // namespace

Thresholding::Thresholding(const Problem& problem)
    : problem_(problem),
      hessian_(problem),
      factored_{{least_shift(problem), hessian_, problem.design.workers}},
      lipschitz_(problem.regularizer->n_coordinates(), 1),
      pairs_(problem),
      n_unprobed_(kProbeEvery) {}

Hessian* Thresholding::hessian() {
  return length(set_.coordinates) <= Policy::kLargestHessian ? &hessian_ : nullptr;
}

void Thresholding::renew(const Point& point, double /*lam*/) {
  if (!hessian_.is_taken_at(point)) hessian_.reset(point.curvature);
}

// Where the surrogate lies well above the objective, its own minimizers would converge slowly.
void Thresholding::learn(const Point& before, const Point& after) {
  const bool is_curved = problem_.has_moving_slopes();
  if (!problem_.is_rowwise || is_curved) pairs_.learn(before, after, is_curved);
}

// Whether the residuals at kinks and bounds are well below the others.
bool Thresholding::is_support_settled(const Surrogate& surrogate) const {
  const Regularizer& regularizer = *problem_.regularizer;
  const Point& point = surrogate.point;
  const double most = kSettled * surrogate.residual;
  for (const Index block : set_.blocks) {
    if (regularizer.size(block, point.coef) == 0) {
      if (regularizer.residual(block, point.coef, point.gradient, surrogate.slopes, surrogate.lam) >
          most)
        return false;
      continue;
    }
    for (const Index c : regularizer.members(block)) {
      const double x = point.coef[c];
      if (x != 0 && regularizer.is_inside(c, x)) continue;
      const double tau = regularizer.own_slope(c, surrogate.slopes) / regularizer.unit[c] +
                         (regularizer.members(block).size() == 1 ? surrogate.slopes[c] : 0);
      if (std::abs(regularizer.least_subgradient(c, x, point.gradient[c], tau, surrogate.lam)) >
          most)
        return false;
    }
  }
  return true;
}

double Thresholding::renewal_cost() const {
  if (!is_stored_ || problem_.is_quadratic) return kInf;
  double cost = 0;
  for (const Index c : set_.coordinates) {
    cost += problem_.design.cross_cost(problem_.regularizer->feature_of(c),
                                       length(set_.coordinates) / 2);
  }
  return cost;
}

void Thresholding::choose(const Surrogate& surrogate) {
  const Regularizer& regularizer = *problem_.regularizer;
  const Point& point = surrogate.point;
  set_ = {};
  for (const Index block : problem_.working.blocks) {
    if (regularizer.size(block, point.coef) == 0 &&
        regularizer.entry_ratio(block, point.gradient, surrogate.slopes) <= 1) {
      continue;
    }
    set_.blocks.push_back(block);
    for (const Index c : regularizer.members(block)) set_.coordinates.push_back(c);
  }
}

std::unique_ptr<Quadratic> Thresholding::quadratic_at(const Point& point) {
  const Index order = length(set_.coordinates);
  double pass_cost = 0;
  for (const Index c : set_.coordinates)
    pass_cost += problem_.design.pass_cost(problem_.regularizer->feature_of(c));
  const bool was_stored = is_stored_;
  is_stored_ = problem_.design.policy.stored_hessian(order, pass_cost, problem_.is_quadratic) ||
               (hessian_.is_assigned() && hessian() != nullptr);
  if (!is_stored_) return by_columns(problem_, *point.curvature, set_.coordinates);
  const bool is_cluttered =
      problem_.gram == nullptr && hessian_.size() > 2 * order + Policy::kSmallHessian;
  if (hessian_.is_empty() || is_cluttered || (!was_stored && !hessian_.is_taken_at(point))) {
    hessian_.reset(point.curvature);
  }
  return by_matrix(hessian_, set_.coordinates);
}

Factored* Thresholding::to_factorize() {
  return is_stored_ && problem_.design.policy.direct_solve(length(set_.coordinates)) ? &factored_
                                                                                     : nullptr;
}

Vec Thresholding::forecast(const Surrogate& surrogate) {
  if (surrogate.lam == lams_[0]) return {};
  const Vec& coef = surrogate.point.coef;
  const double share = (surrogate.lam - lams_[0]) / (lams_[0] - lams_[1]);
  Vec ahead;
  for (Index a = 0; a < length(set_.coordinates) && share > 0 && share < 2; ++a) {
    const Index c = set_.coordinates[a];
    const double value = coef[c] + share * (coef[c] - last_start_[c]);
    ahead.push_back(value * coef[c] > 0 ? value : 0);
  }
  lams_[1] = lams_[0];
  lams_[0] = surrogate.lam;
  last_start_ = coef;
  ++n_unprobed_;
  return ahead;
}

Proposal Thresholding::minimize(const Surrogate& surrogate, Vec& target) {
  const Point& point = surrogate.point;
  choose(surrogate);
  for (const Index c : problem_.working.coordinates) target[c] = point.coef[c];
  const bool is_new_lam = surrogate.lam != lams_[0];
  const Vec ahead = forecast(surrogate);
  const bool is_near = surrogate.residual <= surrogate.goal;
  const bool is_probed =
      n_unprobed_ < kProbeEvery && length(set_.coordinates) > Policy::kSmallHessian;
  const double error = kInverseNormMargin * inverse_norm_ * surrogate.residual;
  if (is_near && is_probed && error <= surrogate.allowed_error / 2) return {error, 0};

  const std::unique_ptr<Quadratic> quadratic = quadratic_at(point);
  Iterate iterate(problem_, surrogate, set_, *quadratic, target);
  const auto longest_move = [&] {
    double longest = 0;
    for (const Index c : set_.coordinates)
      longest = worse(longest, std::abs(target[c] - point.coef[c]));
    return longest;
  };
  // Only sweeps can close a group, so they have their turn whenever a corrected step gains little.
  const bool has_gained =
      surrogate.residual < kLeastGain * std::exchange(corrected_residual_, kInf);
  if (!pairs_.is_empty() && !is_new_lam && has_gained && is_support_settled(surrogate)) {
    corrected_residual_ = surrogate.residual;
    const double step = iterate.quasi_newton_step(to_factorize(), pairs_);
    inverse_norm_ = step / surrogate.residual;
    return {step, 1};
  }
  if (is_near && !is_probed) {
    iterate.sweep(lipschitz_, true);  // which lets in the violators
    const double step = iterate.newton_step(to_factorize());
    const double distance = worse(step, longest_move());
    inverse_norm_ = distance / surrogate.residual;
    n_unprobed_ = 0;
    return {distance, 2};
  }

  if (!ahead.empty() && problem_.design.policy.uses(Method::kForecast)) iterate.try_moving(ahead);
  // With many more features than rows, small moves add up, and a sweep ends before it has gained.
  const bool is_slow =
      surrogate.residual > kSlow * std::exchange(swept_residual_, surrogate.residual);
  if (is_slow && !is_new_lam) iterate.newton_step(to_factorize());
  const double for_accuracy = surrogate.allowed_error / (2 * kInverseNormMargin * inverse_norm_);
  const double goal =
      std::fmax(std::fmin(surrogate.goal, for_accuracy), gradient_noise(problem_) / 16);
  const double forced = (problem_.is_quadratic ? kForcingIfExact : kForcing) * surrogate.residual;
  const Index n_sweeps = descend(iterate, surrogate, std::max(forced, goal / 2));
  if (is_near) inverse_norm_ = std::max(inverse_norm_, longest_move() / surrogate.residual);
  return {kInverseNormMargin * inverse_norm_ * surrogate.residual, n_sweeps};
}

Index Thresholding::descend(Iterate& iterate, const Surrogate& surrogate, double enough) {
  const Index most = std::min(surrogate.most_steps, kMostSweeps);
  // A factor costs about as much as a sweep for every 24 coordinates.
  const Index per_newton =
      to_factorize() != nullptr ? 8 + length(set_.coordinates) / 24 : kSweepsPerNewton;
  Anderson sweeps;
  Index n_sweeps = 0;
  while (n_sweeps < most) {
    problem_.design.workers.stop_if_cancelled();
    Vec before = iterate.values();
    ++n_sweeps;
    if (!(iterate.sweep(lipschitz_, sweeps.size() == 0) > enough)) break;
    sweeps.push(std::move(before), iterate.values());
    if (n_sweeps % per_newton == 0) {
      iterate.newton_step(to_factorize());
      sweeps.clear();
    } else if (sweeps.size() == Anderson::kMemory) {
      if (problem_.design.policy.uses(Method::kAnderson))
        iterate.try_moving(sweeps.extrapolate(problem_.design.workers));
      sweeps.clear();
    }
  }
  return n_sweeps;
}

}  // namespace mistjax
