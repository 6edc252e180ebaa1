#include "path/rescaling.h"

namespace mistjax {

namespace {

// Near separation a change of the slopes comes back a hundred times as large, and reversed.
constexpr double kLeastShare = 0.002;

}  // namespace

void measure_column_bends(const Problem& problem, Point& point) {
  const Index n = problem.design.n_rows;
  point.column_bends.resize(point.coef.size(), 1);
  for (Index k = 0; k < problem.n_classes; ++k) {
    Indices features;
    for (const Index j : problem.working.features) {
      if (point.coef[j * problem.n_classes + k] != 0) features.push_back(j);
    }
    const double* w = &point.curvature->diagonal[k * n];
    const double total = simd().sum(w, n);
    const std::vector<Column> columns = problem.design.columns(features);
    for (Index f = 0; f < length(features); ++f) {
      const double v = columns[f].squares(w, total, columns[f].dot(w));
      point.column_bends[features[f] * problem.n_classes + k] = std::max(v, 1e-30);  // it divides
    }
  }
}

void Relaxation::move(const Indices& coordinates, const Vec& true_slopes, Vec& slopes) {
  gaps_.resize(coordinates.size());
  double along = 0;
  double squares = 0;
  for (Index a = 0; a < length(coordinates); ++a) {
    const double gap = true_slopes[coordinates[a]] - slopes[coordinates[a]];
    along += gaps_[a] * (gap - gaps_[a]);
    squares += square(gap - gaps_[a]);
    gaps_[a] = gap;
  }
  const double aitken = along < 0 ? -share_ * along / squares : 2 * share_;
  share_ = std::clamp(aitken, kLeastShare, std::min(3 * share_, 1.0));
  for (Index a = 0; a < length(coordinates); ++a) slopes[coordinates[a]] += share_ * gaps_[a];
}

}  // namespace mistjax
