#include "path/runaway.h"

#include "linalg/cholesky.h"
#include "linalg/simd.h"
#include "methods/hessian.h"
#include "methods/surrogate.h"

namespace mistjax {
namespace {

constexpr double kLeastDepth = 3;   // to which a runaway has carried some η, in the family's unit
constexpr double kLongStep = 0.05;  // in the same unit; Newton's steps along a runaway are near 1

// The share of the null model's curvature below which none is left, and the share of a direction's
// largest entry above which a coefficient belongs to it.
double vanished(const Problem& problem) { return problem.stopping.is_narrow ? 3e-4 : 1e-7; }
double belongs(const Problem& problem) { return problem.stopping.is_narrow ? 3e-2 : 1e-3; }

// Zd, class by class, less any shift that all classes share.
Buffer predictor_of(const Problem& problem, const Vec& coef) {
  const Index n = problem.design.n_rows;
  const Index n_classes = problem.n_classes;
  Vec packed;
  for (const Index c : problem.working.coordinates) packed.push_back(coef[c]);
  Buffer eta(n * n_classes);
  Outputs outputs;
  for (Index k = 0; k < n_classes; ++k) outputs.push_back(&eta[k * n]);
  problem.design.predict(problem.working.features, std::move(packed), outputs);
  for (Index i = 0; i < n && n_classes > 1; ++i) {
    double mean = 0;
    for (Index k = 0; k < n_classes; ++k) mean += eta[k * n + i] / real(n_classes);
    for (Index k = 0; k < n_classes; ++k) eta[k * n + i] -= mean;
  }
  return eta;
}

double depth_of(const Problem& problem, const Buffer& eta) {
  double largest = 0;
  for (Index i = 0; i < length(eta); ++i) {
    if (problem.design.weights[i % problem.design.n_rows] > 0)
      largest = std::max(largest, std::abs(eta[i]));
  }
  return problem.in_predictor_units(largest);
}

// (H + G)⁻¹Gβ is the part of β along which H is far below the small matrix G.
Vec flat_part(const Problem& problem, const Point& point, const Indices& flat) {
  const Design& design = problem.design;
  const Index n = design.n_rows;
  const Index n_classes = problem.n_classes;
  auto curvature = std::make_shared<RowCurvature>(*point.curvature);
  Buffer pulls = predictor_of(problem, point.coef);
  for (Index i = 0; i < length(pulls); ++i) {
    const double baseline = vanished(problem) * problem.stopping.curvature * design.weights[i % n];
    curvature->diagonal[i] += baseline;
    pulls[i] *= baseline;
  }
  Vectors vectors;
  for (Index k = 0; k < n_classes; ++k) vectors.push_back(&pulls[k * n]);
  const Vec pull = design.correlate(problem.working.features, vectors);

  Hessian hessian(problem);
  hessian.reset(curvature);
  hessian.include(flat);
  const Index order = length(flat);
  const Indices& coordinates = problem.working.coordinates;
  Buffer matrix(order * order);
  Vec scales(order);
  Vec part(order);
  for (Index j = 0; j < order; ++j) {
    std::copy_n(hessian.column(flat[j]), order, &matrix[j * order]);
    scales[j] = with_least_curvature(problem, hessian.diagonal(flat[j]));
    part[j] = pull[std::lower_bound(coordinates.begin(), coordinates.end(), flat[j]) -
                   coordinates.begin()];
  }
  Cholesky factor(least_shift(problem), problem.design.workers);
  factor.append(std::move(matrix), scales);
  factor.solve(part, kInf);
  Vec direction(point.coef.size());
  for (Index j = 0; j < order; ++j) direction[flat[j]] = part[j];
  return direction;
}

// A column that one outlier dominates is nearly flat too, but its other rows still hold it.
bool costs_nothing(const Problem& problem, const RowCurvature& curvature, const Buffer& shift) {
  const Index n = problem.design.n_rows;
  double energy = 0;
  Buffer scratch;
  for (Index k = 0; k < problem.n_classes; ++k) {
    for (Index m = 0; m < problem.n_classes; ++m) {
      const double* w = between_classes(curvature, k, m, n, scratch);
      if (w != nullptr) energy += simd().weighted_dot(w, &shift[k * n], &shift[m * n], n);
    }
  }
  return energy <= (problem.stopping.is_narrow ? 1e4 : 1e6) * problem.stopping.negligible_gain();
}

bool has_row_without_curvature(const Problem& problem, const Buffer& diagonal) {
  const double least = 100 * vanished(problem) * problem.stopping.curvature;
  for (Index i = 0; i < length(diagonal); ++i) {
    if (diagonal[i] < least * problem.design.weights[i % problem.design.n_rows]) return true;
  }
  return false;
}

void mark(const Problem& problem, const Indices& flat, const Vec& direction, Indices& runaways) {
  double largest = 0;
  for (const Index c : flat) largest = std::max(largest, std::abs(direction[c]));
  for (const Index c : flat) {
    if (problem.is_intercept(c) || !(std::abs(direction[c]) > belongs(problem) * largest)) continue;
    if (std::find(runaways.begin(), runaways.end(), c) == runaways.end()) runaways.push_back(c);
  }
}

}  // namespace

void update_runaways(const Problem& problem, Fit& fit) {
  const Point& point = fit.point;
  const Stopping& stopping = problem.stopping;
  // A direction in which the loss falls for ever does so from any point.
  const auto is_flat = [&](Index c) { return can_run_away(problem, fit, c); };
  if (!std::all_of(fit.runaways.begin(), fit.runaways.end(), is_flat)) fit.runaways.clear();
  const bool is_stationary = (fit.status == Status::kConverged || fit.status == Status::kStalled) &&
                             fit.kkt <= stopping.tol;
  fit.is_suspect =
      is_stationary && point.max_eta > (stopping.is_narrow ? 1 : 1.5) * Stopping::kRunawayEta;
  if (!fit.is_suspect) return;

  Indices flat;
  for (const Index c : problem.working.coordinates) {
    if (is_flat(c) || problem.is_intercept(c)) flat.push_back(c);
  }
  if (flat.empty() || problem.is_intercept(flat.front())) return;
  const bool is_small = length(flat) <= Policy::kLargestHessian;
  if (is_small && has_row_without_curvature(problem, point.curvature->diagonal)) {
    const Vec direction = flat_part(problem, point, flat);
    const Buffer shift = predictor_of(problem, direction);
    if (depth_of(problem, shift) > kLeastDepth && costs_nothing(problem, *point.curvature, shift)) {
      mark(problem, flat, direction, fit.runaways);
    }
  }
  // Where the true Hessian is not at hand, a long last step that gained nothing shows the same.
  if (fit.is_level && !(is_small && problem.is_rowwise)) {
    Vec step(point.coef.size());
    for (const Index c : flat) step[c] = point.coef[c] - fit.trial.coef[c];
    if (depth_of(problem, predictor_of(problem, step)) > kLongStep)
      mark(problem, flat, step, fit.runaways);
  }
}

}  // namespace mistjax
