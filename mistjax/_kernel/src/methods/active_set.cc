#include "methods/active_set.h"

#include <utility>

#include "linalg/simd.h"

namespace mistjax {
namespace {

// Features enter a few at a time, since most violators do not belong once the strongest are in.
// More enter far from the solution, where a force exceeds its threshold by `kColdExcess` of it.
constexpr Index kFewestEntering = 2;
constexpr Index kFewestEnteringIfCold = 24;  // unless their order decides a concave fit's valley
constexpr double kEnteringShare = 0.03;
constexpr double kEnteringShareIfForeseen = 0.2;  // by a forecast, which picks few wrongly
constexpr double kEnteringShareIfCold = 0.5;
// With a Gram matrix a round costs little, so few enter: those with this share of the largest
// excess.
constexpr double kRivalShare = 0.3;
constexpr Index kFewestEnteringByGram = 4;
constexpr Index kMostRounds = 100;  // in one MM step
constexpr double kColdExcess = 0.2;
constexpr double kUneven = 2;  // gaps between λ that differ by more give no forecast

Indices strongest(List<std::pair<double, Index>>& violators, Index most) {
  const auto end = violators.begin() + std::min(most, length(violators));
  std::partial_sort(violators.begin(), end, violators.end());
  Indices coordinates(end - violators.begin());
  for (Index k = 0; k < length(coordinates); ++k) coordinates[k] = violators[k].second;
  return coordinates;
}

template <class T>
void erase(List<T>& values, const Indices& places) {
  Index n_gone = 0;
  for (Index k = places.front(); k < length(values); ++k) {
    if (n_gone < length(places) && places[n_gone] == k) {
      ++n_gone;
    } else {
      values[k - n_gone] = values[k];
    }
  }
  values.resize(values.size() - n_gone);
}

}  // namespace

ActiveSet::ActiveSet(const Problem& problem)
    : problem_(problem),
      hessian_(problem),
      factor_(least_shift(problem), problem.design.workers),
      pairs_(problem),
      place_of_(problem.regularizer->n_coordinates(), -1) {}

void ActiveSet::renew(const Point& point, double lam) {
  const bool is_cluttered = problem_.gram == nullptr && hessian_.size() > 2 * length(active_);
  if (!is_fresh(point) || is_cluttered) {
    hessian_.reset(point.curvature);
  } else if (lam == factor_lam_ ||
             problem_.regularizer->ridge_value(problem_.working, point.coef, 1) == 0) {
    return;
  }
  factor_.clear();
  factor_lam_ = lam;
  if (problem_.is_rowwise && (!problem_.regularizer->penalty.is_curved() || follows_concavity()))
    pairs_.clear();
}

double ActiveSet::renewal_cost() const {
  const Index order = length(active_);
  double cost = Policy::factor_cost(order);
  if (problem_.is_quadratic) return cost;
  for (const Index c : active_)
    cost += problem_.design.cross_cost(problem_.regularizer->feature_of(c), order / 2);
  return cost;
}

Proposal ActiveSet::minimize(const Surrogate& surrogate, Vec& target) {
  const Point& point = surrogate.point;
  // With this λ's ridge in its factor, least squares takes one step.
  const bool renews = problem_.is_quadratic && surrogate.lam != factor_lam_ &&
                      problem_.regularizer->has_ridge &&
                      Policy::factor_cost(length(active_)) < 2 * Policy::kStepCost;
  if (hessian_.is_empty() || renews) renew(point, surrogate.lam);
  if (surrogate.damping != factor_damping_) factor_.clear();
  factor_damping_ = surrogate.damping;
  const bool goes_on = goes_on_by_gram(surrogate);
  const bool has_all = choose(surrogate, goes_on) && !goes_on;
  for (const Index c : problem_.working.coordinates) target[c] = point.coef[c];
  descend(surrogate, point.gradient, target);
  if (goes_on) go_on_by_gram(surrogate, target);
  if (follows_concavity() && problem_.design.policy.uses(Method::kConcaveSteps))
    follow_concavity(surrogate, target);

  double longest = 0;
  for (const Index c : problem_.working.coordinates) {
    if (problem_.fits_intercept || !problem_.is_intercept(c)) {
      longest = worse(longest, std::abs(target[c] - point.coef[c]));
    }
  }
  return {has_all ? longest : kInf};
}

void ActiveSet::descend(const Surrogate& surrogate, const Vec& gradient, Vec& target) {
  const Regularizer& regularizer = *problem_.regularizer;
  Vec force(active_.size());
  sides_.resize(active_.size());
  for (Index k = 0; k < length(active_); ++k) {
    const Index c = active_[k];
    sides_[k] = target[c] != 0 ? target[c] : -gradient[c];
    const double pull = std::copysign(surrogate.slopes[c] * regularizer.unit[c], sides_[k]);
    force[k] = gradient[c] + regularizer.ridge_curvature(c, surrogate.lam) * target[c] + pull;
  }
  bool is_force_true = true;  // and not one that the stored Hessian has foretold
  while (!active_.empty()) {
    problem_.design.workers.stop_if_cancelled();
    extend_factor();
    Vec step(force.size());
    simd().add(-1, force.data(), step.data(), length(step));
    if (is_force_true) {
      solve(surrogate, step);
    } else {
      factor_.solve(step, gradient_noise(problem_));
    }
    const Indices blocked = advance(surrogate, step, force, is_force_true, target);
    if (blocked.empty()) break;
    deactivate(blocked);
    erase(force, blocked);
    erase(sides_, blocked);
  }
}

bool ActiveSet::goes_on_by_gram(const Surrogate& surrogate) const {
  const Stopping& stopping = problem_.stopping;
  const double threshold = surrogate.lam * stopping.kkt_per_lam * stopping.scale;
  const bool is_near = surrogate.lam * (1 + kColdExcess) > surrogate.origin;
  const bool is_cold =
      !is_near && surrogate.residual > kColdExcess * threshold + 2 * surrogate.goal;
  return hessian_.is_gram() && !problem_.regularizer->penalty.is_curved() &&
         surrogate.damping == 0 && surrogate.lam > 0 && is_cold &&
         problem_.design.policy.uses(Method::kGramRounds);
}

void ActiveSet::go_on_by_gram(const Surrogate& surrogate, Vec& target) {
  const Regularizer& regularizer = *problem_.regularizer;
  const Index order = regularizer.n_coordinates();
  Vec inverses(order);  // of the thresholds
  for (const Index c : problem_.working.coordinates) {
    const double threshold = surrogate.slopes[c] * regularizer.unit[c];
    inverses[c] = threshold > 0 ? 1 / (threshold + surrogate.goal) : 0;
  }
  Indices moved = problem_.working.coordinates;
  Vec gradient = surrogate.point.gradient;
  Vec known = surrogate.point.coef;  // where it is taken
  Buffer ratios(order);
  Storage<Index> rivals(order);
  List<std::pair<double, Index>> violators;
  for (Index round = 0; round < kMostRounds; ++round) {
    hessian_.add_image(moved, target, known, gradient);
    simd().standardize(gradient.data(), 0, 1, inverses.data(), ratios.data(), order);
    for (const Index c : active_) ratios[c] = 0;
    for (Index c = 0; c < order && regularizer.has_bounds; ++c)
      ratios[c] = target[c] == 0 ? regularizer.feasible(c, 0, ratios[c]) : 0;
    const double largest = simd().largest(inverses.data(), ratios.data(), order);
    if (!(largest > 1)) return;
    violators.clear();
    const Index count =
        simd().beyond(1 + kRivalShare * (largest - 1), ratios.data(), order, rivals.data());
    for (Index k = 0; k < count; ++k)
      violators.emplace_back(-std::abs(ratios[rivals[k]]), rivals[k]);
    activate(strongest(
        violators,
        kFewestEnteringByGram + static_cast<Index>(kEnteringShareIfCold * real(length(active_)))));
    moved = active_;
    descend(surrogate, gradient, target);
  }
}

bool ActiveSet::follows_concavity() const {
  // With linear tails the quadratic holds for too short a way.
  return problem_.has_moving_slopes() && problem_.regularizer->penalty.is_built_in() &&
         !problem_.has_linear_tails;
}

void ActiveSet::solve(const Surrogate& surrogate, Vec& x) {
  pairs_.apply(
      active_, [&](Vec& v, double noise) { factor_.solve(v, noise); }, added_curvature(surrogate),
      x);
}

QuasiNewton::Product ActiveSet::added_curvature(const Surrogate& surrogate) const {
  if (!problem_.regularizer->has_ridge && surrogate.damping == 0) return nullptr;
  Vec added(active_.size(), surrogate.damping);
  for (Index k = 0; k < length(added); ++k)
    added[k] += problem_.regularizer->ridge_curvature(active_[k], surrogate.lam);
  return [added = std::move(added)](const Vec& v, Vec& out) {
    simd().weighted_add(1, added.data(), v.data(), out.data(), length(v));
  };
}

// The gradient at the new λ's solution, if it goes on as it did between the last two.
double ActiveSet::forecast(const Surrogate& surrogate, Index c) {
  const double now = surrogate.point.gradient[c];
  const Sighting last = std::exchange(sightings_[c], {surrogate.origin, now});
  const double onward = (surrogate.origin - surrogate.lam) / (last.lam - surrogate.origin);
  // With no trend to go by: midway between standing still and falling with λ.
  if (!(onward > 1 / kUneven && onward < kUneven))
    return now * (1 + surrogate.lam / surrogate.origin) / 2;
  const double ahead = now + onward * (now - last.gradient);
  return ahead * now > 0 ? ahead : 0;
}

bool ActiveSet::choose(const Surrogate& surrogate, bool skips_zeros) {
  const Regularizer& regularizer = *problem_.regularizer;
  const Point& point = surrogate.point;
  Indices wanted;
  wanted.reserve(problem_.working.coordinates.size());
  List<std::pair<double, Index>> violators;
  const bool foresees = surrogate.origin > surrogate.lam && surrogate.residual > surrogate.goal &&
                        !regularizer.penalty.is_curved() &&
                        problem_.design.policy.uses(Method::kForecast);
  if (foresees) sightings_.resize(place_of_.size());
  for (const Index c : problem_.working.coordinates) {
    const double x = point.coef[c];
    const double slope = surrogate.slopes[c];
    if ((x != 0 || slope == 0) && regularizer.is_inside(c, x)) {
      wanted.push_back(c);
      continue;
    }
    if (skips_zeros && x == 0 && slope > 0) continue;
    const double gradient = foresees && x == 0 ? forecast(surrogate, c) : point.gradient[c];
    if (x == 0 && std::abs(gradient) <= slope * regularizer.unit[c]) continue;
    const double force =
        std::abs(regularizer.least_subgradient(c, x, gradient, slope, surrogate.lam));
    if (force > 64 * kEpsilon * std::abs(point.gradient[c])) violators.emplace_back(-force, c);
  }
  const bool is_cold =
      !violators.empty() && std::any_of(violators.begin(), violators.end(), [&](const auto& one) {
        return -one.first >
               kColdExcess * surrogate.slopes[one.second] * regularizer.unit[one.second];
      });
  const Index fewest =
      is_cold && !regularizer.penalty.is_curved() ? kFewestEnteringIfCold : kFewestEntering;
  const double share = is_cold    ? kEnteringShareIfCold
                       : foresees ? kEnteringShareIfForeseen
                                  : kEnteringShare;
  const Indices chosen =
      strongest(violators, fewest + static_cast<Index>(share * real(length(wanted))));
  wanted.insert(wanted.end(), chosen.begin(), chosen.end());

  List<char> stays(active_.size());
  Indices entering;
  for (const Index c : wanted) {
    if (place_of_[c] < 0) {
      entering.push_back(c);
    } else {
      stays[place_of_[c]] = 1;
    }
  }
  Indices leaving;
  for (Index k = 0; k < length(active_); ++k) {
    if (stays[k] == 0) leaving.push_back(k);
  }
  if (!leaving.empty()) deactivate(leaving);
  activate(entering);
  return length(chosen) == length(violators) && !foresees;
}

void ActiveSet::add_column(Index c, double t, Vec& out) const {
  const double* column = hessian_.column(c);
  for (Index k = 0; k < length(out); ++k) out[k] += t * column[hessian_.slot(active_[k])];
}

void ActiveSet::activate(const Indices& coordinates) {
  for (const Index c : coordinates) {
    place_of_[c] = length(active_);
    active_.push_back(c);
  }
  hessian_.include(active_);
}

void ActiveSet::deactivate(const Indices& places) {
  double n_rotated = 0;
  for (const Index place : places) {
    place_of_[active_[place]] = -1;
    n_rotated += square(real(length(active_) - place)) / 2;
  }
  if (factor_.size() > 0 && n_rotated < Policy::factor_cost(length(active_))) {
    factor_.remove(places);
  } else {
    factor_.clear();
  }
  erase(active_, places);
  for (Index k = places.front(); k < length(active_); ++k) place_of_[active_[k]] = k;
}

void ActiveSet::extend_factor() {
  const Index order = length(active_);
  const Index first = factor_.size();
  if (first == order) return;
  Indices slots(order);
  for (Index k = 0; k < order; ++k) slots[k] = hessian_.slot(active_[k]);
  Buffer block(order * (order - first));
  Vec scales(order - first);
  for (Index j = first; j < order; ++j) {
    const double* column = hessian_.column(active_[j]);
    double* own = &block[(j - first) * order];
    for (Index k = 0; k < first; ++k) own[k] = column[slots[k]];
    for (Index k = j; k < order; ++k) own[k] = column[slots[k]];
    scales[j - first] = with_least_curvature(problem_, own[j]);
    own[j] += problem_.regularizer->ridge_curvature(active_[j], factor_lam_) + factor_damping_;
  }
  factor_.append(std::move(block), scales);
}

void ActiveSet::learn(const Point& before, const Point& after) {
  const Regularizer& regularizer = *problem_.regularizer;
  const bool learns_penalty = problem_.has_moving_slopes() && !follows_concavity();
  const bool is_exact = problem_.is_quadratic && !learns_penalty &&
                        regularizer.ridge_value(problem_.working, after.coef, 1) == 0;
  if (!is_exact) pairs_.learn(before, after, learns_penalty);
}

// The kink or bound that a coefficient is heading for.
double ActiveSet::edge(const Surrogate& surrogate, Index k, double step) const {
  const Index c = active_[k];
  if (surrogate.slopes[c] > 0 && sign(sides_[k]) * step < 0) return 0;
  return step > 0 ? problem_.regularizer->upper[c] : problem_.regularizer->lower[c];
}

Indices ActiveSet::advance(const Surrogate& surrogate, const Vec& step, Vec& force,
                           bool& is_force_true, Vec& target) const {
  Indices crossing;
  Vec edges;
  Vec excess;  // of the step, beyond its edge
  double nearest = 1;
  const bool has_bounds = problem_.regularizer->has_bounds;
  for (Index k = 0; k < length(active_); ++k) {
    const Index c = active_[k];
    if (!has_bounds && target[c] * (target[c] + step[k]) > 0) continue;
    const double limit = edge(surrogate, k, step[k]);
    if (!(std::abs(limit - target[c]) < std::abs(step[k]))) continue;
    crossing.push_back(k);
    edges.push_back(limit);
    excess.push_back(target[c] + step[k] - limit);
    nearest = std::min(nearest, (limit - target[c]) / step[k]);
  }

  // Stopping at the first edge always descends. Stopping each at its own saves a solve for each.
  double lost = 0;
  for (Index a = 0; a < length(crossing); ++a) {
    const Index c = active_[crossing[a]];
    const double* column = hessian_.column(c);
    double image =
        (problem_.regularizer->ridge_curvature(c, surrogate.lam) + surrogate.damping) * excess[a];
    for (Index b = 0; b < length(crossing); ++b) {
      image += column[hessian_.slot(active_[crossing[b]])] * excess[b];
    }
    lost += excess[a] * image;
  }
  const bool stops_each = length(crossing) > 1 && lost < -dot(step, force) * square(1 - nearest);
  const double share = stops_each ? 1 : nearest;
  is_force_true = is_force_true && !stops_each;
  for (double& part : force) part *= 1 - share;

  Indices blocked;
  for (Index a = 0; a < length(crossing); ++a) {
    const Index k = crossing[a];
    if (stops_each) add_column(active_[k], -excess[a], force);
    if (stops_each || (edges[a] - target[active_[k]]) / step[k] <= nearest) {
      edges[blocked.size()] = edges[a];
      blocked.push_back(k);
    }
  }
  for (Index k = 0; k < length(active_); ++k) target[active_[k]] += share * step[k];
  for (Index a = 0; a < length(blocked); ++a) target[active_[blocked[a]]] = edges[a];
  return blocked;
}

}  // namespace mistjax
