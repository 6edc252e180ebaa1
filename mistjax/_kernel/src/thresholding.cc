#include "thresholding.h"

namespace mistjax {
namespace {

constexpr Index kSmallMatrix = 128;    // coordinates, whose Hessian and its factor cost little
constexpr Index kLargestFactor = 600;  // beyond this, conjugate gradients are the cheaper
constexpr Index kLargestMatrix = 2048;
constexpr Index kSweepsPerNewton = 40;  // about what conjugate gradients cost
constexpr Index kMostSweeps = 1000;     // in one MM step, so that Python has its turn
constexpr Index kProbeEvery = 10;       // values of λ; softness changes slowly along a path
constexpr double kSoftnessMargin = 3;
// A surrogate is not worth solving much further than it is right.
constexpr double kForcing = 0.03;
constexpr double kForcingIfExact = 0.003;

}  // namespace

Thresholding::Thresholding(const Problem& problem)
    : problem_(problem),
      hessian_(problem),
      stiffness_(problem.regularizer.n_coordinates(), 1),
      n_unprobed_(kProbeEvery) {}

void Thresholding::renew(const Point& point, double /*lam*/) {
  if (hessian_.is_taken_at(point)) return;
  hessian_.reset(point.curvature);
  if (is_stored_) steps_.clear();
}

double Thresholding::renewal_cost() const {
  if (!is_stored_ || problem_.is_quadratic) return kInf;
  double cost = 0;
  for (const Index c : set_.coordinates) {
    cost += problem_.design.cross_cost(c / problem_.n_classes, length(set_.coordinates) / 2);
  }
  return cost;
}

void Thresholding::choose(const Surrogate& surrogate) {
  const Regularizer& regularizer = problem_.regularizer;
  const Point& point = surrogate.point;
  set_ = {};
  for (const Index block : problem_.working.blocks) {
    if (regularizer.size(block, point.coef) == 0 &&
        regularizer.pressure(block, point.gradient, surrogate.slopes) <= 1) {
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
    pass_cost += problem_.design.pass_cost(c / problem_.n_classes);
  // A matrix that must be rebuilt has to be well below the size of its columns.
  const double most = problem_.is_quadratic ? 2 * pass_cost : pass_cost / 2;
  const bool was_stored = is_stored_;
  is_stored_ = order <= kSmallMatrix || (order <= kLargestMatrix && square(real(order)) <= most);
  if (!is_stored_) return by_columns(problem_, *point.curvature, set_.coordinates);
  const bool is_cluttered = problem_.gram == nullptr && hessian_.size() > 2 * order + kSmallMatrix;
  if (hessian_.is_empty() || is_cluttered || (!was_stored && !hessian_.is_taken_at(point))) {
    hessian_.reset(point.curvature);
  }
  return by_matrix(hessian_, set_.coordinates);
}

const Hessian* Thresholding::to_factorize() const {
  return is_stored_ && length(set_.coordinates) <= kLargestFactor ? &hessian_ : nullptr;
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
  steps_.clear();
  ++n_unprobed_;
  return ahead;
}

Proposal Thresholding::minimize(const Surrogate& surrogate, Vec& target) {
  const Point& point = surrogate.point;
  choose(surrogate);
  for (const Index c : problem_.working.coordinates) target[c] = point.coef[c];
  const Vec ahead = forecast(surrogate);
  const bool is_near = surrogate.residual <= surrogate.goal;
  const bool is_probed = n_unprobed_ < kProbeEvery && length(set_.coordinates) > kSmallMatrix;
  const double error = kSoftnessMargin * softness_ * surrogate.residual;
  if (is_near && is_probed && error <= surrogate.allowed_error / 2) return {error, 0};

  const std::unique_ptr<Quadratic> quadratic = quadratic_at(point);
  Iterate iterate(problem_, surrogate, set_, *quadratic, target);
  const auto longest_move = [&] {
    double longest = 0;
    for (const Index c : set_.coordinates)
      longest = worse(longest, std::abs(target[c] - point.coef[c]));
    return longest;
  };
  if (is_near && !is_probed) {
    iterate.sweep(stiffness_, true);  // which lets in what presses
    const double step = iterate.newton_step(to_factorize());
    const double distance = worse(step, longest_move());
    softness_ = distance / surrogate.residual;
    n_unprobed_ = 0;
    return {distance, 2};
  }

  iterate.try_moving(ahead);
  const double for_accuracy = surrogate.allowed_error / (2 * kSoftnessMargin * softness_);
  const double goal =
      std::fmax(std::fmin(surrogate.goal, for_accuracy), force_noise(problem_) / 16);
  const double forced = (problem_.is_quadratic ? kForcingIfExact : kForcing) * surrogate.residual;
  const Index n_sweeps = descend(iterate, surrogate, std::max(forced, goal / 2));
  if (is_near) softness_ = std::max(softness_, longest_move() / surrogate.residual);
  extrapolate_steps(surrogate, target);
  return {kSoftnessMargin * softness_ * surrogate.residual, n_sweeps};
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
    if (!(iterate.sweep(stiffness_, sweeps.size() == 0) > enough)) break;
    sweeps.push(std::move(before), iterate.values());
    if (n_sweeps % per_newton == 0) {
      iterate.newton_step(to_factorize());
      sweeps.clear();
    } else if (sweeps.size() == Anderson::kMemory) {
      iterate.try_moving(sweeps.extrapolate());
      sweeps.clear();
    }
  }
  return n_sweeps;
}

// Where the surrogate lies well above the objective, the MM steps themselves converge slowly.
void Thresholding::extrapolate_steps(const Surrogate& surrogate, Vec& target) {
  const Regularizer& regularizer = problem_.regularizer;
  const bool is_loose = !problem_.is_rowwise || regularizer.penalty.is_curved();
  if (!is_loose || problem_.has_fixed_slopes()) return;
  const Indices& coordinates = problem_.working.coordinates;
  Vec from;
  Vec to;
  for (const Index c : coordinates) {
    from.push_back(surrogate.point.coef[c]);
    to.push_back(problem_.is_intercept(c) && !problem_.fits_intercept ? 0 : target[c]);
  }
  steps_.push(from, to);
  const Vec mixture = steps_.extrapolate();
  double agreement = 0;  // it is negative where the steps lead away from a saddle
  for (Index a = 0; a < length(mixture); ++a)
    agreement += (mixture[a] - from[a]) * (to[a] - from[a]);
  if (!(agreement > 0)) return;
  for (Index a = 0; a < length(mixture); ++a)
    target[coordinates[a]] = regularizer.clip(coordinates[a], mixture[a]);
}

}  // namespace mistjax
