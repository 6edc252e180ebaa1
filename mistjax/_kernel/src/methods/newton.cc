#include <utility>

#include "linalg/simd.h"
#include "methods/iterate.h"

namespace mistjax {
namespace {

constexpr double kProductTolerance = 1e-2;  // of conjugate gradients; sweeps or steps follow
constexpr Index kMostProducts = 500;
constexpr Index kMostProductsIfKept = 6;  // a factor that needs more is renewed
constexpr int kMostTrials = 8;

double longest_of(const Vec& step) {
  double longest = 0;
  for (const double part : step) longest = worse(longest, std::abs(part));
  return longest;
}

}  // namespace

// On the coordinates where the surrogate is smooth.
struct Iterate::System {
  Indices places;  // in the set
  Vec descent;     // the gradient, negated
  PenaltyHessian penalty;
  Indices ends;  // of each block, in `places`
};

Iterate::System Iterate::newton_system() const {
  System system;
  PenaltyHessian& penalty = system.penalty;
  Index a = -1;
  for (const Index block : set_.blocks) {
    const double tau = surrogate_.slopes[block];
    const double norm = regularizer_.size(block, coef_);
    const double pull = norm > 0 ? tau / norm : 0;
    const bool is_group = regularizer_.members(block).size() > 1;
    const Index first = length(system.places);
    for (const Index c : regularizer_.members(block)) {
      ++a;
      const double x = coef_[c];
      const double own = regularizer_.own_slope(c, surrogate_.slopes);
      const bool is_at_kink = (norm == 0 && tau > 0) || (x == 0 && own > 0);
      if (is_at_kink || !regularizer_.is_inside(c, x)) continue;
      const double across = pull * square(regularizer_.unit[c]);
      const double ridge = regularizer_.ridge_curvature(c, surrogate_.lam);
      system.places.push_back(a);
      system.descent.push_back(-(gradient(a) + (ridge + across) * x + own * sign(x)));
      penalty.diagonal.push_back(ridge + surrogate_.damping + (is_group ? across : 0));
      if (regularizer_.is_elementwise) continue;
      penalty.groups.push_back(first);
      penalty.u.push_back(across * x);
      penalty.bend.push_back(is_group && pull > 0 ? -1 / (tau * norm) : 0);
    }
    system.ends.push_back(length(system.places));
  }
  return system;
}

void Iterate::solve(const System& system, Factored* factored, double noise, Vec& x) const {
  const Index order = length(system.places);
  if (factored == nullptr) {
    Vec inverses(order);
    for (Index k = 0; k < order; ++k)
      inverses[k] = 1 / (diagonal_[system.places[k]] + std::max(system.penalty.entry(k, k), 0.0));
    const auto by_diagonal = [&](Vec& v) {
      simd().standardize(v.data(), 0, 1, inverses.data(), v.data(), order);
    };
    solve_by_products(system, by_diagonal, kMostProducts, x);
    return;
  }
  auto& [factor, n_products] = *factored;
  Indices coordinates = system.places;
  for (Index& a : coordinates) a = set_.coordinates[a];
  const double least = with_least_curvature(problem_, 0);
  if (!factor.is_empty() && problem_.design.policy.kept_factor(order, n_products)) {
    factor.update(coordinates, system.penalty, least);
    if (!factor.may_be_singular()) {
      Vec found = x;
      const auto by_factor = [&factor = factor](Vec& v) { factor.solve(v, 0); };
      const Index count = solve_by_products(system, by_factor, kMostProductsIfKept, found);
      n_products += count - 1;
      if (count < kMostProductsIfKept) return x.swap(found);
    }
  }
  n_products = 0;
  factor.forget();
  factor.update(coordinates, system.penalty, least);
  factor.solve(x, noise);
}

Index Iterate::solve_by_products(const System& system,
                                 const std::function<void(Vec&)>& precondition, Index most,
                                 Vec& x) const {
  const Index order = length(system.places);
  Vec residual = std::exchange(x, Vec(order));
  Vec direction = residual;
  precondition(direction);
  double error = dot(residual, direction);
  const double enough = square(kProductTolerance) * error;
  Vec image(image_.size());
  Vec product(order);
  Vec steps(diagonal_.size());
  Vec responses(diagonal_.size());
  const double shift = least_shift(problem_);
  for (Index turn = 0; turn < most; ++turn) {
    if (!(error > enough)) return turn;
    problem_.design.workers.stop_if_cancelled();
    std::fill(image.begin(), image.end(), 0);
    for (Index k = 0; k < order; ++k) steps[system.places[k]] = direction[k];
    quadratic_.move_all(steps, image);
    quadratic_.respond_all(image, responses);
    for (Index k = 0; k < order; ++k) {
      const Index a = system.places[k];
      product[k] = responses[a] + shift * diagonal_[a] * direction[k];
    }
    system.penalty.add_product(direction, product);
    const double bend = simd().dot(direction.data(), product.data(), order);
    if (!(bend > 0)) break;
    simd().add(error / bend, direction.data(), x.data(), order);
    simd().add(-error / bend, product.data(), residual.data(), order);
    product = residual;
    precondition(product);
    const double before = std::exchange(error, dot(residual, product));
    for (Index k = 0; k < order; ++k) direction[k] = error / before * direction[k] + product[k];
  }
  return most;
}

Vec Iterate::along(const System& system, const Vec& step, double share, double& nearest) const {
  Vec moved = values();
  const auto stops_at = [&](double room) {
    nearest = std::min(nearest, room);
    return room <= share;
  };
  Index first = 0;
  for (Index b = 0; b < length(system.ends); first = system.ends[b++]) {
    double squares = 0;
    double inward = 0;
    for (Index k = first; k < system.ends[b]; ++k) {
      const double x = moved[system.places[k]];
      const double unit = regularizer_.unit[set_.coordinates[system.places[k]]];
      squares += square(unit * x);
      inward -= square(unit) * x * step[k];
    }
    const bool closes =
        surrogate_.slopes[set_.blocks[b]] > 0 && inward > 0 && stops_at(squares / inward);
    for (Index k = first; k < system.ends[b]; ++k) {
      const Index c = set_.coordinates[system.places[k]];
      double& x = moved[system.places[k]];
      double edge = step[k] > 0 ? regularizer_.upper[c] : regularizer_.lower[c];
      if (x * step[k] < 0 && regularizer_.own_slope(c, surrogate_.slopes) > 0) edge = 0;
      const bool stops = step[k] != 0 && stops_at((edge - x) / step[k]);
      x = closes ? 0 : stops ? edge : x + share * step[k];
    }
  }
  return moved;
}

double Iterate::newton_step(Factored* factored) {
  const System system = newton_system();
  Vec step = system.descent;
  solve(system, factored, gradient_noise(problem_), step);
  double share = 1;
  double nearest = kInf;
  for (int trial = 0; trial < kMostTrials && !try_moving(along(system, step, share, nearest));
       ++trial) {
    // Past the first kink a step may fail however short it is.
    share = share > nearest && (trial >= 2 || share / 4 < nearest) ? nearest : share / 4;
  }
  return longest_of(step);
}

double Iterate::quasi_newton_step(Factored* factored, QuasiNewton& pairs) {
  const System system = newton_system();
  Indices active;
  for (const Index a : system.places) active.push_back(set_.coordinates[a]);
  Vec step = system.descent;
  pairs.apply(
      active, [&](Vec& x, double noise) { solve(system, factored, noise, x); },
      [&](const Vec& v, Vec& out) { system.penalty.add_product(v, out); }, step);
  double nearest = 1;
  Vec moved = along(system, step, 1, nearest);
  if (nearest < 1) moved = along(system, step, nearest, nearest);
  for (Index a = 0; a < length(moved); ++a) move_to(a, moved[a]);
  return longest_of(step);
}

}  // namespace mistjax
