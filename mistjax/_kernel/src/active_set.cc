#include "active_set.h"

#include "simd.h"

namespace mistjax {
namespace {

// Pairs go out of date as the curvature changes, unless they are all that knows its true form.
constexpr Index kPairs = 8;
constexpr Index kPairsForGuide = 24;
// Features enter a few at a time, since most that press at a cold start do not belong.
constexpr Index kFewestEntering = 2;
constexpr double kEnteringShare = 0.5;
constexpr double kBlasSpeed = 6;  // products in a factorization, for each entry that a pass reads

double dot(const Vec& a, const Vec& b) { return simd().dot(a.data(), b.data(), length(a)); }
void add(double t, const Vec& x, Vec& y) { simd().add(t, x.data(), y.data(), length(x)); }

template <class T>
void erase(std::vector<T>& values, const Indices& places) {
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
      factor_(least_shift(problem)),
      place_of_(problem.regularizer.n_coordinates(), -1) {}

void ActiveSet::renew(const Point& point, double lam) {
  const bool is_cluttered = problem_.gram == nullptr && hessian_.size() > 2 * length(active_);
  if (!is_fresh(point) || is_cluttered) {
    hessian_.reset(point.curvature);
  } else if (lam == factor_lam_ ||
             problem_.regularizer.ridge_value(problem_.working, point.coef, 1) == 0) {
    return;
  }
  factor_.clear();
  factor_lam_ = lam;
  if (problem_.is_rowwise && !problem_.regularizer.penalty.is_curved()) pairs_.clear();
}

double ActiveSet::renewal_cost() const {
  const Index order = length(active_);
  double cost = square(real(order)) * (3 + real(order) / 6 / kBlasSpeed);
  if (problem_.is_quadratic) return cost;
  for (const Index c : active_)
    cost += problem_.design.cross_cost(c / problem_.n_classes, order / 2);
  return cost;
}

Proposal ActiveSet::minimize(const Surrogate& surrogate, Vec& target) {
  const Regularizer& regularizer = problem_.regularizer;
  const Point& point = surrogate.point;
  if (hessian_.is_empty()) renew(point, surrogate.lam);
  if (surrogate.damping != factor_damping_) factor_.clear();
  factor_damping_ = surrogate.damping;
  const bool has_all = choose(surrogate);

  Vec force(active_.size());
  for (Index k = 0; k < length(active_); ++k) {
    const Index c = active_[k];
    force[k] = regularizer.net_force(c, point.coef[c], point.gradient[c], surrogate.slopes[c],
                                     surrogate.lam);
  }
  for (const Index c : problem_.working.coordinates) target[c] = point.coef[c];
  while (!active_.empty()) {
    problem_.design.workers.stop_if_cancelled();
    const Indices blocked = advance(surrogate, direction(surrogate, force), force, target);
    if (blocked.empty()) break;
    deactivate(blocked);
    erase(force, blocked);
  }

  double longest = 0;
  for (const Index c : problem_.working.coordinates) {
    if (problem_.fits_intercept || !problem_.is_intercept(c)) {
      longest = worse(longest, std::abs(target[c] - point.coef[c]));
    }
  }
  return {has_all ? longest : kInf};
}

bool ActiveSet::choose(const Surrogate& surrogate) {
  const Regularizer& regularizer = problem_.regularizer;
  const Point& point = surrogate.point;
  Indices wanted;
  std::vector<std::pair<double, Index>> pressing;
  for (const Index c : problem_.working.coordinates) {
    const double x = point.coef[c];
    const double slope = surrogate.slopes[c];
    if ((x != 0 || slope == 0) && x > regularizer.lower[c] && x < regularizer.upper[c]) {
      wanted.push_back(c);
      continue;
    }
    const double force =
        std::abs(regularizer.net_force(c, x, point.gradient[c], slope, surrogate.lam));
    if (force > 64 * kEpsilon * std::abs(point.gradient[c])) pressing.emplace_back(-force, c);
  }
  const Index n_entering =
      std::min(length(pressing),
               kFewestEntering + static_cast<Index>(kEnteringShare * real(length(wanted))));
  std::partial_sort(pressing.begin(), pressing.begin() + n_entering, pressing.end());
  for (Index k = 0; k < n_entering; ++k) wanted.push_back(pressing[k].second);

  std::vector<char> stays(active_.size());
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
  if (hessian_.size() == 0) {  // in one product, and for the pairs' sake with those that leave
    Indices all = active_;
    all.insert(all.end(), entering.begin(), entering.end());
    hessian_.include(all);
  }
  if (!leaving.empty()) deactivate(leaving);
  activate(entering);
  extend_factor();
  return n_entering == length(pressing);
}

void ActiveSet::add_column(Index c, double t, Vec& out) const {
  const double* column = hessian_.column(c);
  for (Index k = 0; k < length(out); ++k) out[k] += t * column[hessian_.slot(active_[k])];
}

void ActiveSet::activate(const Indices& coordinates) {
  hessian_.include(coordinates);
  Vec entries;
  for (const Index c : coordinates) {
    if (!pairs_.empty()) {
      entries.assign(active_.size(), 0);
      add_column(c, 1, entries);
    }
    for (Pair& pair : pairs_) {
      pair.change.push_back(dot(entries, pair.step));
      pair.step.push_back(0);
    }
    place_of_[c] = length(active_);
    active_.push_back(c);
  }
}

void ActiveSet::deactivate(const Indices& places) {
  double n_rotated = 0;
  for (const Index place : places) {
    for (Pair& pair : pairs_) {
      if (pair.step[place] != 0) add_column(active_[place], -pair.step[place], pair.change);
    }
    place_of_[active_[place]] = -1;
    n_rotated += square(real(length(active_) - place)) / 2;
  }
  for (Pair& pair : pairs_) {
    erase(pair.step, places);
    erase(pair.change, places);
  }
  const double order = real(length(active_));
  if (factor_.size() > 0 && n_rotated < square(order) * (3 + order / 6 / kBlasSpeed)) {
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
    for (Index k = 0; k < order; ++k) own[k] = column[slots[k]];
    scales[j - first] = with_least_curvature(problem_, own[j]);
    own[j] += problem_.regularizer.ridge_curvature(active_[j], factor_lam_) + factor_damping_;
  }
  factor_.append(std::move(block), scales);
}

void ActiveSet::learn(const Point& before, const Point& after) {
  const Regularizer& regularizer = problem_.regularizer;
  const bool is_curved = regularizer.penalty.is_curved() && !problem_.has_fixed_slopes();
  if (hessian_.size() == 0) return;
  if (problem_.is_quadratic && !is_curved &&
      regularizer.ridge_value(problem_.working, after.coef, 1) == 0) {
    return;  // the factor is exact
  }
  Pair pair{Vec(active_.size()), Vec(active_.size())};
  double largest = 0;
  for (const Index c : problem_.working.coordinates) {
    const double step = after.coef[c] - before.coef[c];
    if (const Index k = place_of_[c]; k >= 0) {
      double change = after.gradient[c] - before.gradient[c];
      largest = std::max(largest, std::abs(change));
      if (is_curved && before.coef[c] * after.coef[c] >= 0) {
        change += (after.slopes[c] - before.slopes[c]) * regularizer.unit[c] *
                  sign(before.coef[c] + after.coef[c]);
      }
      pair.step[k] = step;
      pair.change[k] += change;
    } else if (step != 0) {
      if (hessian_.slot(c) < 0) return;
      add_column(c, -step, pair.change);
    }
  }
  if (largest < force_noise(problem_)) return;
  pairs_.push_back(std::move(pair));
  if (length(pairs_) > (problem_.is_rowwise ? kPairs : kPairsForGuide)) pairs_.pop_front();
}

// The two-loop recursion of L-BFGS, around the factor.
Vec ActiveSet::direction(const Surrogate& surrogate, const Vec& force) {
  extend_factor();
  Vec added(pairs_.empty() ? 0 : active_.size());
  for (Index k = 0; k < length(added); ++k) {
    added[k] = problem_.regularizer.ridge_curvature(active_[k], surrogate.lam) + surrogate.damping;
  }
  const auto with_change = [&](const Pair& pair, const Vec& v) {
    return dot(pair.change, v) +
           simd().weighted_dot(added.data(), pair.step.data(), v.data(), length(v));
  };

  Vec step(force.size());
  add(-1, force, step);
  Vec inverse_bend(pairs_.size());
  Vec share(pairs_.size());
  for (Index m = length(pairs_) - 1; m >= 0; --m) {
    const Pair& pair = pairs_[m];
    const double bend = with_change(pair, pair.step);
    if (!(bend > 1e-8 * std::sqrt(dot(pair.step, pair.step) * dot(pair.change, pair.change))))
      continue;
    inverse_bend[m] = 1 / bend;
    share[m] = dot(pair.step, step) / bend;
    add(-share[m], pair.change, step);
    simd().weighted_add(-share[m], added.data(), pair.step.data(), step.data(), length(step));
  }
  double n_noises = 1;  // each pair brings its own rounding error
  for (const double part : share) n_noises += std::abs(part);
  factor_.solve(step, n_noises * force_noise(problem_));
  for (Index m = 0; m < length(pairs_); ++m) {
    add(share[m] - inverse_bend[m] * with_change(pairs_[m], step), pairs_[m].step, step);
  }
  return step;
}

// The kink or bound that a coefficient is heading for.
double ActiveSet::edge(const Surrogate& surrogate, Index c, double step) const {
  const double x = surrogate.point.coef[c];
  const double side = x != 0 ? x : -surrogate.point.gradient[c];
  if (surrogate.slopes[c] > 0 && sign(side) * step < 0) return 0;
  return step > 0 ? problem_.regularizer.upper[c] : problem_.regularizer.lower[c];
}

Indices ActiveSet::advance(const Surrogate& surrogate, const Vec& step, Vec& force,
                           Vec& target) const {
  Indices crossing;
  Vec edges;
  Vec excess;  // of the step, beyond its edge
  double nearest = 1;
  for (Index k = 0; k < length(active_); ++k) {
    const Index c = active_[k];
    const double limit = edge(surrogate, c, step[k]);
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
        (problem_.regularizer.ridge_curvature(c, surrogate.lam) + surrogate.damping) * excess[a];
    for (Index b = 0; b < length(crossing); ++b) {
      image += column[hessian_.slot(active_[crossing[b]])] * excess[b];
    }
    lost += excess[a] * image;
  }
  const bool stops_each = length(crossing) > 1 && lost < -dot(force, step) * square(1 - nearest);
  const double share = stops_each ? 1 : nearest;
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
