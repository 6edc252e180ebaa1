#include "methods/iterate.h"

namespace mistjax {
namespace {

constexpr double kUnstable = 1.9;  // a step descends unless its curvature is understated by 2

// The r > 0 at which ‖u / (r + v)‖ = 1. Newton's method on the reciprocal of that norm rises to it
// from 0 without overshooting, and takes one step if v is constant.
double group_norm(const double* u, const double* v, Index size) {
  double r = 0;
  for (int turn = 0; turn < 30; ++turn) {
    double squares = 0;
    double slope = 0;
    for (Index i = 0; i < size; ++i) {
      const double inverse = 1 / (r + v[i]);
      squares += square(u[i] * inverse);
      slope += square(u[i] * inverse) * inverse;
    }
    const double step = (std::sqrt(squares) - 1) * squares / slope;
    r += step;
    if (!(step > 1e-8 * r)) break;
  }
  return r;
}

}  // namespace

Iterate::Iterate(const Problem& problem, const Surrogate& surrogate, const Features& set,
                 const Quadratic& quadratic, Vec& coef)
    : problem_(problem),
      regularizer_(*problem.regularizer),
      surrogate_(surrogate),
      set_(set),
      quadratic_(quadratic),
      coef_(coef),
      image_(quadratic.image_size),
      diagonal_(quadratic.diagonal) {
  for (double& entry : diagonal_) {
    entry = std::max(entry, 1e-12 * problem.stopping.curvature) + surrogate.damping;
  }
  singles_.reserve(diagonal_.size());
  for (const Index c : set.coordinates) {
    const double curvature =
        diagonal_[singles_.size()] + regularizer_.ridge_curvature(c, surrogate.lam);
    singles_.push_back(
        {surrogate.damping * surrogate.point.coef[c] - surrogate.point.gradient[c],
         diagonal_[singles_.size()] - surrogate.damping,
         surrogate.slopes[c] * regularizer_.unit[c] + regularizer_.own_slope(c, surrogate.slopes),
         curvature, 1 / curvature, regularizer_.lower[c], regularizer_.upper[c]});
  }
}

Vec Iterate::values() const {
  Vec found(set_.coordinates.size());
  for (Index a = 0; a < length(found); ++a) found[a] = coef_[set_.coordinates[a]];
  return found;
}

void Iterate::store(const Vec& values) {
  for (Index a = 0; a < length(values); ++a) coef_[set_.coordinates[a]] = values[a];
}

double Iterate::value() const {
  const Point& point = surrogate_.point;
  double total = regularizer_.change(set_, point.coef, coef_, surrogate_.slopes, surrogate_.lam);
  Vec moved = values();
  for (Index a = 0; a < length(moved); ++a) {
    const Index c = set_.coordinates[a];
    moved[a] -= point.coef[c];
    total += (point.gradient[c] + surrogate_.damping * moved[a] / 2) * moved[a];
  }
  return total + quadratic_.energy(moved, image_) / 2;
}

bool Iterate::try_moving(const Vec& wanted) {
  if (wanted.empty()) return false;
  const double before = value();
  const Vec old_values = values();
  Vec old_image = image_;
  Vec steps(wanted.size());
  for (Index a = 0; a < length(wanted); ++a) {
    const Index c = set_.coordinates[a];
    coef_[c] = regularizer_.clip(c, wanted[a]);
    steps[a] = coef_[c] - old_values[a];
  }
  quadratic_.move_all(steps, image_);
  if (value() <= before) return true;
  image_ = std::move(old_image);
  store(old_values);
  return false;
}

double Iterate::sweep(Vec& lipschitz, bool checks) {
  if (regularizer_.is_elementwise) {
    Vec swept = values();
    const double largest = quadratic_.sweep(singles_, swept, image_);
    store(swept);
    return largest;
  }
  double largest = 0;
  Index first = 0;
  for (const Index block : set_.blocks) {
    const Index size = regularizer_.members(block).size();
    const double force = size == 1
                             ? quadratic_.threshold(first, singles_[first], coef_[block], image_)
                             : threshold_group(block, first, lipschitz[block], checks);
    largest = worse(largest, force);
    first += size;
  }
  return largest;
}

double Iterate::threshold_group(Index block, Index first, double& lipschitz, bool checks) {
  const Index size = regularizer_.members(block).size();
  scratch_.resize(5 * size);
  double* old = scratch_.data();
  double* force = old + size;
  double* u = force + size;  // the minimizer without the group's term, in the penalty's units,
  double* v = u + size;      // and how far that term shrinks it
  double* steps = v + size;
  quadratic_.respond_some(first, size, image_, force);
  const double tau = surrogate_.slopes[block];
  double dual_squares = 0;
  for (Index i = 0; i < size; ++i) {
    const Index c = set_.coordinates[first + i];
    const double unit = regularizer_.unit[c];
    const double metric = lipschitz * diagonal_[first + i];
    const double curvature = metric + regularizer_.ridge_curvature(c, surrogate_.lam);
    old[i] = coef_[c];
    force[i] += gradient_without_response(c);
    // Bounds on groups are 0 or infinite, and then clipping first is exact.
    const double pull = regularizer_.clip(
        c,
        soft_threshold(metric * old[i] - force[i], regularizer_.own_slope(c, surrogate_.slopes)));
    u[i] = unit * pull / curvature;
    v[i] = tau * square(unit) / curvature;
    dual_squares += square(pull / unit);
  }
  const bool is_in = dual_squares > square(tau);
  const double r = is_in && tau > 0 ? group_norm(u, v, size) : 1;

  double squares = 0;
  double stated = 0;
  for (Index i = 0; i < size; ++i) {
    const Index c = set_.coordinates[first + i];
    coef_[c] = is_in ? u[i] * r / ((r + v[i]) * regularizer_.unit[c]) : 0;
    const double step = steps[i] = coef_[c] - old[i];
    squares += square(step * (lipschitz * diagonal_[first + i] +
                              regularizer_.ridge_curvature(c, surrogate_.lam)));
    stated += diagonal_[first + i] * square(step);
  }
  quadratic_.move_some(first, size, steps, image_);
  // A very short step would measure rounding error.
  if (!checks || !(squares > square(1e-6 * surrogate_.residual))) return std::sqrt(squares);

  double met = 0;
  quadratic_.respond_some(first, size, image_, u);
  for (Index i = 0; i < size; ++i) {
    met += (u[i] + gradient_without_response(set_.coordinates[first + i]) - force[i]) * steps[i];
  }
  const double ratio = std::min(met / stated, real(size));
  const bool has_overshot = ratio > kUnstable * lipschitz;
  if (ratio > lipschitz) lipschitz = ratio;
  if (!has_overshot) return std::sqrt(squares);
  for (Index i = 0; i < size; ++i) move_to(first + i, old[i]);
  return threshold_group(block, first, lipschitz, true);
}

}  // namespace mistjax
