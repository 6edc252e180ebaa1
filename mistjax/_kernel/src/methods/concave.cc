// From the minimizer of a concave penalty's tangent to that of the penalty itself.
//
// New tangents alone would take many MM steps, each with its passes over X. Conjugate gradients on
// the support need only the factor. They never multiply by the Hessian, since the image of each
// solve is its right-hand side.
#include "linalg/simd.h"
#include "methods/active_set.h"

namespace mistjax {
namespace {

constexpr Index kMostTurns = 30;          // the next MM step goes on from there
constexpr double kForcing = 0.03;         // the share of the residual that they may leave,
constexpr double kForcingIfExact = 1e-4;  // or less where the loss is its own surrogate
// Times the tangent's step. A longer one could cross into another valley.
constexpr double kLongestStride = 8;

// Towards the root of a slope that is negative at 0 and not yet positive at `safe`, by two secant
// steps at most. It is exact where the slope is straight, unless a limit holds it back.
template <class Slope>
double stride_of(const Slope& slope_at, double first_slope, double safe, double most) {
  if (safe >= most) return most;
  const double near_slope = slope_at(safe);
  if (!(near_slope < 0)) return safe;
  const double rise = std::max(1 - near_slope / first_slope, 1 / kLongestStride);
  const double far = std::min(safe / rise, most);
  const double far_slope = slope_at(far);
  return far_slope > 0 ? safe + (far - safe) * near_slope / (near_slope - far_slope) : far;
}

}  // namespace

// The force that the tangent leaves out. `sides` has the coefficients' signs.
void ActiveSet::add_concave_force(const Surrogate& surrogate, const Vec& sides, const Vec& values,
                                  Vec& force) const {
  const Regularizer& regularizer = *problem_.regularizer;
  const Penalty penalty = regularizer.penalty;
  for (Index k = 0; k < length(active_); ++k) {
    const Index c = active_[k];
    const double unit = regularizer.unit[c];
    const double slope =
        penalty.slope(std::abs(values[k]) * unit, surrogate.lam * regularizer.weight[c]);
    force[k] += sides[k] * unit * (slope - surrogate.slopes[c]);
  }
}

void ActiveSet::follow_concavity(const Surrogate& surrogate, Vec& target) {
  const Regularizer& regularizer = *problem_.regularizer;
  const double rough = kForcing * surrogate.residual;
  const double exact = std::max(kForcingIfExact * surrogate.residual, surrogate.goal / 4);
  const double enough =
      std::max(problem_.is_quadratic ? std::min(rough, exact) : rough, gradient_noise(problem_));

  Vec values(active_.size());
  Vec sides(active_.size());
  for (Index k = 0; k < length(active_); ++k) {
    values[k] = target[active_[k]];
    sides[k] = sign(values[k]);
  }
  Vec tangent_force(values.size());  // of the surrogate, whose minimizer this is at first
  Vec direction;
  Vec image;  // of the direction, under the surrogate's Hessian
  Vec last_force;
  double last_progress = 0;
  for (Index turn = 0; turn < kMostTurns && !active_.empty(); ++turn) {
    problem_.design.workers.stop_if_cancelled();
    const Index order = length(active_);
    Vec force = tangent_force;
    add_concave_force(surrogate, sides, values, force);
    if (std::all_of(force.begin(), force.end(), [=](double f) { return std::abs(f) <= enough; }))
      break;
    Vec solved = force;
    solve(surrogate, solved);

    // Polak and Ribière's rule.
    const double progress = dot(force, solved);
    double kept = direction.empty() ? 0 : (progress - dot(last_force, solved)) / last_progress;
    if (!(kept > 0) || kept * dot(force, direction) > progress / 2) kept = 0;
    direction.resize(order);
    image.resize(order);
    double room = kInf;
    Index nearest = 0;
    double nearest_edge = 0;
    for (Index k = 0; k < order; ++k) {
      const Index c = active_[k];
      direction[k] = kept * direction[k] - solved[k];
      image[k] = kept * image[k] - force[k];
      double edge = direction[k] > 0 ? regularizer.upper[c] : regularizer.lower[c];
      if (sides[k] * direction[k] <= 0 && regularizer.weight[c] > 0) edge = 0;
      if (std::abs(edge - values[k]) >= room * std::abs(direction[k]) || direction[k] == 0)
        continue;
      room = std::abs((edge - values[k]) / direction[k]);
      nearest = k;
      nearest_edge = edge;
    }
    const double first_slope = dot(force, direction);
    const double bend = dot(image, direction);
    if (!(first_slope < 0 && bend > 0)) break;

    const auto slope_at = [&](double stride) {
      Vec moved = values;
      Vec there = tangent_force;
      simd().add(stride, direction.data(), moved.data(), order);
      add_concave_force(surrogate, sides, moved, there);
      return dot(there, direction) + stride * bend;
    };
    const double stride = stride_of(slope_at, first_slope, -first_slope / bend, room);
    simd().add(stride, direction.data(), values.data(), order);
    simd().add(stride, image.data(), tangent_force.data(), order);
    last_force = std::move(force);
    last_progress = progress;
    if (stride < room) continue;

    target[active_[nearest]] = nearest_edge;
    deactivate({nearest});
    extend_factor();
    for (Vec* each : {&values, &sides, &tangent_force}) each->erase(each->begin() + nearest);
    direction.clear();
  }
  for (Index k = 0; k < length(active_); ++k) target[active_[k]] = values[k];
}

}  // namespace mistjax
