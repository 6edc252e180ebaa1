#include "derivative/preconditioner.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// Shares of the diagonal. A direction with no more curvature than `kFlat` has none but rounding
// and the shift. Only one whose pivot is below `kSuspect` is tested.
constexpr double kShift = 128 * kEpsilon;
constexpr double kFlat = 100 * kShift;
constexpr double kSuspect = 1e-6;

}  // namespace

Preconditioner::Preconditioner(const Predictor& predictor)
    : factor_(kShift, predictor.design.workers) {}

void Preconditioner::update(const System& system, Hessian& hessian) {
  const Indices& wanted = system.coordinates;
  List<char> is_present(wanted.size());
  Indices leaving;
  places_.clear();
  for (Index k = 0; k < factor_.size(); ++k) {
    const Index place =
        std::lower_bound(wanted.begin(), wanted.end(), coordinates_[k]) - wanted.begin();
    if (place == system.size() || wanted[place] != coordinates_[k]) {
      leaving.push_back(k);
      continue;
    }
    is_present[place] = 1;
    scales_[places_.size()] = scales_[k];
    places_.push_back(place);
  }
  if (!leaving.empty()) factor_.remove(leaving);
  for (Index place = 0; place < system.size(); ++place) {
    if (is_present[place] == 0) places_.push_back(place);
  }
  coordinates_.resize(wanted.size());
  for (Index k = 0; k < system.size(); ++k) coordinates_[k] = wanted[places_[k]];
  hessian.include(wanted);
  append(system, hessian);
  find_null_space();
}

void Preconditioner::append(const System& system, const Hessian& hessian) {
  const Index order = system.size();
  const Index first = factor_.size();
  Buffer block(order * (order - first));
  scales_.resize(order);
  for (Index j = first; j < order; ++j) {
    const double* column = hessian.column(coordinates_[j]);
    double* own = &block[(j - first) * order];
    for (Index k = 0; k < order; ++k)
      own[k] = column[hessian.slot(coordinates_[k])] + system.penalty_entry(places_[j], places_[k]);
    const double scale = std::max(hessian.diagonal(coordinates_[j]), own[j]);
    scales_[j] = scale > 0 ? scale : 1;
  }
  factor_.append(std::move(block), Vec(scales_.begin() + first, scales_.end()));
}

void Preconditioner::find_null_space() {
  null_space_.clear();
  for (Index k = 0; k < factor_.size(); ++k) {
    if (square(factor_.pivot(k)) > kSuspect * scales_[k]) continue;
    const Vec found = factor_.conjugate_direction(k);
    const double squares =
        simd().weighted_dot(scales_.data(), found.data(), found.data(), factor_.size());
    if (kFlat * squares < 1) continue;
    Vec direction(found.size());
    for (Index a = 0; a < length(found); ++a) direction[places_[a]] = found[a];
    for (int turn = 0; turn < 2; ++turn) drop_null_part(direction);  // once leaves its rounding
    const double norm = std::sqrt(dot(direction, direction));
    for (double& entry : direction) entry /= norm;
    null_space_.push_back(std::move(direction));
  }
}

void Preconditioner::drop_null_part(Vec& x) const {
  for (const Vec& direction : null_space_)
    simd().add(-dot(direction, x), direction.data(), x.data(), length(x));
}

void Preconditioner::solve(Vec& x) {
  drop_null_part(x);
  Vec own(x.size());
  for (Index k = 0; k < length(x); ++k) own[k] = x[places_[k]];
  factor_.solve(own, 0);
  for (Index k = 0; k < length(x); ++k) x[places_[k]] = own[k];
  drop_null_part(x);
}

}  // namespace mistjax
