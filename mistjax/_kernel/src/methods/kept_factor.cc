#include "methods/kept_factor.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// Shares of the diagonal. A direction with no more curvature than `kFlat` has none but rounding
// and the shift. Only one whose squared pivot is below `kSuspect` is tested.
constexpr double kFlat = 1e4 * kEpsilon;
constexpr double kSuspect = 1e-6;

}  // namespace

void PenaltyHessian::add_product(const Vec& v, Vec& out) const {
  simd().weighted_add(1, diagonal.data(), v.data(), out.data(), length(v));
  Vec along(groups.size());
  for (Index k = 0; k < length(groups); ++k) along[groups[k]] += u[k] * v[k];
  for (Index k = 0; k < length(groups); ++k) out[k] += bend[k] * u[k] * along[groups[k]];
}

void KeptFactor::update(const Indices& coordinates, const PenaltyHessian& penalty,
                        double least_scale) {
  const Index order = length(coordinates);
  places_.clear();
  List<char> is_present(order);
  if (!is_empty()) {
    Indices place_of(hessian_.size(), -1);  // by slot
    for (Index a = 0; a < order; ++a) place_of[hessian_.slot(coordinates[a])] = a;
    Indices leaving;
    for (Index k = 0; k < factor_.size(); ++k) {
      const Index slot = hessian_.slot(coordinates_[k]);
      if (slot < 0 || place_of[slot] < 0) {
        leaving.push_back(k);
        continue;
      }
      is_present[place_of[slot]] = 1;
      scales_[places_.size()] = scales_[k];
      places_.push_back(place_of[slot]);
    }
    if (!leaving.empty()) factor_.remove(leaving);
  }
  places_.reserve(order);
  for (Index a = 0; a < order; ++a) {
    if (is_present[a] == 0) places_.push_back(a);
  }

  coordinates_.resize(order);
  scales_.resize(order);
  Indices slots(order);
  for (Index k = 0; k < order; ++k) {
    coordinates_[k] = coordinates[places_[k]];
    slots[k] = hessian_.slot(coordinates_[k]);
  }
  const Index first = factor_.size();
  Buffer block(order * (order - first));
  for (Index j = first; j < order; ++j) {
    const double* column = hessian_.column(coordinates_[j]);
    double* own = &block[(j - first) * order];
    const auto fill = [&](Index k) {
      own[k] = column[slots[k]] + penalty.entry(places_[j], places_[k]);
    };
    for (Index k = 0; k < first; ++k) fill(k);
    for (Index k = j; k < order; ++k) fill(k);
    scales_[j] =
        std::max(column[slots[j]] + std::max(penalty.diagonal[places_[j]], 0.0), least_scale);
  }
  factor_.append(std::move(block), Vec(scales_.begin() + first, scales_.end()));
}

void KeptFactor::solve(Vec& x, double noise) {
  Vec own(x.size());
  for (Index k = 0; k < length(x); ++k) own[k] = x[places_[k]];
  factor_.solve(own, noise);
  for (Index k = 0; k < length(x); ++k) x[places_[k]] = own[k];
}

bool KeptFactor::is_suspect(Index k) const {
  return !(square(factor_.pivot(k)) > kSuspect * scales_[k]);
}

bool KeptFactor::may_be_singular() const {
  for (Index k = 0; k < factor_.size(); ++k) {
    if (is_suspect(k)) return true;
  }
  return false;
}

List<Vec> KeptFactor::flat_directions() {
  List<Vec> directions;
  for (Index k = 0; k < factor_.size(); ++k) {
    if (!is_suspect(k)) continue;
    const Vec found = factor_.conjugate_direction(k);
    const double squares =
        simd().weighted_dot(scales_.data(), found.data(), found.data(), factor_.size());
    if (kFlat * squares < 1) continue;
    Vec& direction = directions.emplace_back(found.size());
    for (Index a = 0; a < length(found); ++a) direction[places_[a]] = found[a];
  }
  return directions;
}

}  // namespace mistjax
