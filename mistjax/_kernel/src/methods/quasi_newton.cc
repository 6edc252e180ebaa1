#include "methods/quasi_newton.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// Pairs go out of date as the curvature changes, unless they are all that knows its true form.
constexpr Index kPairs = 6;
constexpr Index kPairsForGuide = 20;

void add(double t, const Vec& x, Vec& y) { simd().add(t, x.data(), y.data(), length(x)); }

// It is 0 for a step along which nothing can be said to curve upward.
double inverse_bend_of(const Vec& step, const Vec& change) {
  const double bend = dot(change, step);
  return bend > 1e-8 * std::sqrt(dot(step, step) * dot(change, change)) ? 1 / bend : 0;
}

}  // namespace

void QuasiNewton::follow_working_set() {
  const Indices& wanted = problem_.working.coordinates;
  if (coordinates_ == wanted) return;
  place_of_.resize(problem_.regularizer->n_coordinates(), -1);
  const auto moved = [&](const Vec& old) {
    Vec values(wanted.size());
    for (Index a = 0; a < length(wanted); ++a) {
      if (place_of_[wanted[a]] >= 0) values[a] = old[place_of_[wanted[a]]];
    }
    return values;
  };
  for (Pair& pair : pairs_) {
    pair = {moved(pair.step), moved(pair.change)};
    pair.inverse_bend = inverse_bend_of(pair.step, pair.change);
  }
  for (const Index c : coordinates_) place_of_[c] = -1;
  coordinates_ = wanted;
  for (Index a = 0; a < length(wanted); ++a) place_of_[wanted[a]] = a;
}

// How the penalty's gradient changed because its slopes did. A step through a kink tells nothing.
void QuasiNewton::add_concavity(const Point& before, const Point& after, Vec& change) const {
  const Regularizer& regularizer = *problem_.regularizer;
  for (const Index block : problem_.working.blocks) {
    double inner = 0;
    double squares = 0;
    for (const Index c : regularizer.members(block)) {
      inner += square(regularizer.unit[c]) * before.coef[c] * after.coef[c];
      squares += square(regularizer.unit[c] * (before.coef[c] + after.coef[c]));
    }
    if (inner < 0 || squares == 0) continue;
    const double growth = (after.slopes[block] - before.slopes[block]) / std::sqrt(squares);
    for (const Index c : regularizer.members(block)) {
      const double middle = before.coef[c] + after.coef[c];
      const double own =
          regularizer.own_slope(c, after.slopes) - regularizer.own_slope(c, before.slopes);
      change[place_of_[c]] += growth * square(regularizer.unit[c]) * middle + own * sign(middle);
    }
  }
}

void QuasiNewton::learn(const Point& before, const Point& after, bool with_penalty) {
  if (!problem_.design.policy.uses(Method::kQuasiNewton)) return;
  follow_working_set();
  Pair pair{Vec(coordinates_.size()), Vec(coordinates_.size())};
  double largest = 0;
  for (Index a = 0; a < length(coordinates_); ++a) {
    const Index c = coordinates_[a];
    pair.step[a] = after.coef[c] - before.coef[c];
    pair.change[a] = after.gradient[c] - before.gradient[c];
    largest = std::max(largest, std::abs(pair.change[a]));
  }
  if (largest < gradient_noise(problem_)) return;
  if (with_penalty) add_concavity(before, after, pair.change);
  pair.inverse_bend = inverse_bend_of(pair.step, pair.change);
  pairs_.push_back(std::move(pair));
  if (length(pairs_) > (problem_.is_rowwise ? kPairs : kPairsForGuide)) pairs_.pop_front();
}

// The two-loop recursion.
void QuasiNewton::apply(const Indices& active, const Solve& solve, const Product& product, Vec& x) {
  if (pairs_.empty()) return solve(x, gradient_noise(problem_));
  follow_working_set();
  const Index size = length(coordinates_);
  Indices places(active.size());
  for (Index k = 0; k < length(active); ++k) places[k] = place_of_[active[k]];
  std::vector<Vec> completed;
  Vec step(active.size());
  Vec image(active.size());
  for (Index m = 0; m < length(pairs_) && product; ++m) {
    const Pair& pair = pairs_[m];
    for (Index k = 0; k < length(active); ++k) step[k] = pair.step[places[k]];
    std::fill(image.begin(), image.end(), 0);
    product(step, image);
    Vec& change = completed.emplace_back(pair.change);
    for (Index k = 0; k < length(active); ++k) change[places[k]] += image[k];
  }
  const auto change_of = [&](Index m) -> const Vec& {
    return product ? completed[m] : pairs_[m].change;
  };
  Vec whole;
  const auto spread = [&] {
    whole.assign(size, 0);
    for (Index k = 0; k < length(active); ++k) whole[places[k]] = x[k];
  };
  const auto gather = [&] {
    for (Index k = 0; k < length(active); ++k) x[k] = whole[places[k]];
  };

  spread();
  Vec inverse_bend(pairs_.size());
  Vec share(pairs_.size());
  double n_noises = 1;  // each pair brings its own rounding error
  for (Index m = length(pairs_) - 1; m >= 0; --m) {
    const Vec& own = pairs_[m].step;
    inverse_bend[m] = product ? inverse_bend_of(own, completed[m]) : pairs_[m].inverse_bend;
    if (inverse_bend[m] == 0) continue;
    share[m] = dot(own, whole) * inverse_bend[m];
    n_noises += std::abs(share[m]);
    add(-share[m], change_of(m), whole);
  }
  gather();
  solve(x, n_noises * gradient_noise(problem_));
  spread();
  for (Index m = 0; m < length(pairs_); ++m) {
    add(share[m] - inverse_bend[m] * dot(change_of(m), whole), pairs_[m].step, whole);
  }
  gather();
}

}  // namespace mistjax
