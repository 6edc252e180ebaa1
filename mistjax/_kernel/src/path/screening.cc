#include "path/screening.h"

#include <utility>

namespace mistjax {
namespace {

constexpr Index kLongestBatch = 8;  // vectors; with more, a pass is no longer bound by memory
constexpr double kBatchShare = 1;   // λ in a batch, for each time that a pass costs what one does
constexpr double kBatchShareIfConcave = 0.3;  // whose coefficients jump, and fail more checks
// Candidates beside the support: a few, and a share of its size for each λ in the batch.
constexpr Index kFewestCandidates = 24;
constexpr double kCandidatesPerLam = 0.15;
// Or as many as cost this share of a check, which they may save.
constexpr double kCandidateShare = 0.3;
constexpr double kNearEntry = 0.9;  // a block with this entry ratio is a candidate at any λ

// If more than this share need exact products too, as where columns have outliers, estimates end.
constexpr double kMostDoubtful = 0.5;

Indices difference(const Indices& all, const Indices& some) {
  Indices rest(all.size());
  rest.erase(std::set_difference(all.begin(), all.end(), some.begin(), some.end(), rest.begin()),
             rest.end());
  return rest;
}

}  // namespace

Solution Solution::of(const Problem& problem, const Fit& fit) {
  Solution solution;
  const Indices& all = problem.working.coordinates;
  const auto count =
      std::count_if(all.begin(), all.end(), [&](Index c) { return fit.point.coef[c] != 0; });
  solution.coordinates.reserve(count);
  solution.values.reserve(count);
  for (const Index c : all) {
    if (fit.point.coef[c] == 0) continue;
    solution.coordinates.push_back(c);
    solution.values.push_back(fit.point.coef[c]);
  }
  if (fit.is_suspect) solution.runaways = fit.runaways;
  solution.lam = fit.lam;
  solution.loss = fit.point.loss;
  solution.objective = fit.point.loss + fit.point.penalty;
  solution.kkt = fit.kkt;
  solution.n_iter = fit.n_iter;
  solution.status = fit.status;
  return solution;
}

void Solution::copy_to(Vec& coef) const {
  std::fill(coef.begin(), coef.end(), 0);
  for (Index k = 0; k < length(values); ++k) coef[coordinates[k]] = values[k];
}

Index Solution::n_features(const Problem& problem) const {
  Index count = 0;
  Index last = -1;
  for (const Index c : coordinates) {
    const Index j = problem.regularizer->feature_of(c);
    if (j != last && !problem.is_intercept(c)) ++count;
    last = j;
  }
  return count;
}

double Screening::pass_cost(const Features& set) const {
  double cost = 0;
  for (const Index j : set.features) cost += problem_.design.pass_cost(j);
  return cost;
}

void Screening::take_all() {
  problem_.working = problem_.regularizer->all;
  waiting_.clear();
}

void Screening::take(const Indices& blocks) {
  problem_.working = problem_.regularizer->cover(blocks);
  if (!problem_.design.policy.screening(pass_cost(problem_.working), whole_cost_)) take_all();
  problem_.design.expect(problem_.working.features);
}

void Screening::insist_on(const Indices& coordinates) {
  for (const Index c : coordinates) insisted_.push_back(problem_.regularizer->block_of[c]);
  insisted_ = problem_.regularizer->cover(insisted_).blocks;
}

void Screening::include(const Indices& coordinates) {
  Indices blocks = problem_.working.blocks;
  for (const Index c : coordinates) blocks.push_back(problem_.regularizer->block_of[c]);
  waiting_.clear();
  take(blocks);
}

const Vec& Screening::entry_slopes(const Point& point) const {
  return problem_.regularizer->penalty.is_built_in() ? problem_.regularizer->weight : point.slopes;
}

double Screening::entry_scale(double lam) const {
  const Penalty& penalty = problem_.regularizer->penalty;
  return penalty.is_built_in() ? lam * penalty.entry_slope() : 1;
}

void Screening::add_strongest(const Point& point, double lam, double least, Index most,
                              Indices& blocks) const {
  const Regularizer& regularizer = *problem_.regularizer;
  const Vec& slopes = entry_slopes(point);
  Vec gradient = point.gradient;
  for (const Index block : blocks) {
    for (const Index c : regularizer.members(block)) gradient[c] = 0;
  }
  const double inverse = 1 / entry_scale(lam);
  for (double& part : gradient) part *= inverse;
  List<std::pair<double, Index>> candidates;
  for (const Index block : regularizer.all.blocks) {
    const double ratio = regularizer.entry_ratio(block, gradient, slopes);
    if (ratio < least) continue;
    if (ratio < kInf) {
      candidates.emplace_back(-ratio, block);
    } else {
      blocks.push_back(block);
    }
  }
  if (length(candidates) > most) {
    std::nth_element(candidates.begin(), candidates.begin() + most, candidates.end());
    candidates.resize(most);
  }
  for (const auto& candidate : candidates) blocks.push_back(candidate.second);
}

void Screening::choose(Fit& fit, const double* later, Index n_later) {
  const Indices old = problem_.working.features;
  take(later[0] == 0 ? problem_.regularizer->all.blocks : likely_blocks(fit, later, n_later));
  if (!is_estimated_) return;
  const Indices added = difference(problem_.working.features, old);
  const Design& design = problem_.design;
  const Vec exact = design.correlate(added, design.by_class(fit.point.rows));
  problem_.put_gradient(added, exact.data(), problem_.n_classes, fit.point);
}

Indices Screening::likely_blocks(const Fit& fit, const double* later, Index n_later) {
  const Regularizer& regularizer = *problem_.regularizer;
  const Point& point = fit.point;

  Indices blocks = insisted_;
  for (const Index block : problem_.working.blocks) {
    if (regularizer.size(block, point.coef) > 0) blocks.push_back(block);
  }
  // JAX has given a user's slopes at one λ alone, and a start may lie anywhere.
  const bool is_alone = !regularizer.penalty.is_built_in() || !insisted_.empty();
  const Index longest = is_alone ? 1 : std::min(n_later, pieces(kLongestBatch, problem_.n_classes));
  // A longer batch saves passes, and has more to solve again if one of its λ fails the check.
  const double work = real(fit.n_iter + 2) * (pass_cost(regularizer.cover(blocks)) +
                                              whole_cost_ / real(length(regularizer.all.features)));
  const double share = regularizer.penalty.is_curved() ? kBatchShareIfConcave : kBatchShare;
  batch_ = static_cast<Index>(std::clamp(share * whole_cost_ / work, 1.0, real(longest)));

  // The strong rule's margin: a gradient seldom changes faster than λ.
  least_ratio_ = std::min(2 * later[batch_ - 1] / fit.lam - 1, kNearEntry);
  const double n_cheap = kCandidateShare * scan_share_ * real(length(regularizer.all.blocks)) /
                         real(batch_ * (fit.n_iter + 2));
  const double n_more = std::max(kCandidatesPerLam * real((batch_ + 1) * length(blocks)), n_cheap);
  add_strongest(point, fit.lam, least_ratio_, kFewestCandidates + static_cast<Index>(n_more),
                blocks);
  return blocks;
}

void Screening::add(const Fit& fit) { waiting_.push_back(fit.point.rows); }

void Screening::begin_check() {
  scan_.features = difference(problem_.regularizer->all.features, problem_.working.features);
  scan_.rows = std::exchange(waiting_, {});
  scan_.may_estimate = may_estimate_;
  problem_.design.begin_scan(scan_);
}

// The blocks that may enter at some of the λ. A bound is ignored unless it is all that holds one.
Features Screening::find_doubtful(const Scan& scan, const Solution* solutions,
                                  const Point& last) const {
  const Regularizer& regularizer = *problem_.regularizer;
  const Index n_classes = problem_.n_classes;
  const Index n_points = length(scan.rows);
  const Index m = n_points * n_classes;
  const Vec& slopes = entry_slopes(last);
  const auto margin = [&](Index j, Index v) {
    return scan.is_exact() ? 0 : scan.errors[j] * scan.sizes[v] + scan.norms[j] * scan.noises[v];
  };
  const auto limit = [&](Index c) {
    return regularizer.is_elementwise ? slopes[c] * regularizer.unit[c]
                                      : regularizer.own_slope(c, slopes);
  };

  Indices blocks;
  Indices suspects(scan.features.size());
  Vec squares;
  for (Index w = 0; w < n_points; ++w) {
    const double scale = entry_scale(solutions[w].lam);
    if (!regularizer.is_elementwise) squares.assign(regularizer.n_coordinates(), 0);
    for (Index k = 0; k < n_classes; ++k) {
      const Index v = w * n_classes + k;
      Index n_suspects = 0;
      for (Index f = 0; f < length(scan.features); ++f) {
        const Index j = scan.features[f];
        const double most = std::abs(scan.values[f * m + v]) + margin(j, v);
        suspects[n_suspects] = f;
        n_suspects += most <= scale * limit(j * n_classes + k) ? 0 : 1;
      }
      for (Index s = 0; s < n_suspects; ++s) {
        const Index j = scan.features[suspects[s]];
        const Index c = j * n_classes + k;
        const double value = scan.values[suspects[s] * m + v];
        const double excess = worse(regularizer.feasible(c, 0, value + margin(j, v)),
                                    -regularizer.feasible(c, 0, value - margin(j, v))) -
                              scale * limit(c);
        if (excess <= 0) continue;
        const Index block = regularizer.block_of[c];
        if (!regularizer.is_elementwise) {
          squares[block] += square(excess / regularizer.unit[c]);
          if (squares[block] <= square(scale * slopes[block])) continue;
        }
        blocks.push_back(block);
      }
    }
  }
  return regularizer.cover(blocks);
}

// Given the largest residual outside the set.
bool Screening::is_sound(Solution& solution, double outside) const {
  const Stopping& stopping = problem_.stopping;
  // By default even a slight violation counts, since a collinear feature could move far on it.
  double allowed = stopping.is_default ? std::max(solution.kkt, stopping.floor()) : stopping.tol;
  if (solution.status == Status::kStalled) allowed = 2 * solution.kkt;
  solution.kkt = worse(solution.kkt, outside);
  const bool has_ended_well =
      solution.status == Status::kConverged || solution.status == Status::kStalled;
  if (!has_ended_well || outside <= allowed) return true;
  if (!std::isnan(outside) && solution.n_iter < stopping.max_iter) return false;
  solution.status = std::isnan(outside) ? Status::kInvalidInput : Status::kMaxIter;
  return true;
}

Index Screening::end_check(Solution* solutions, Point& last) {
  const Regularizer& regularizer = *problem_.regularizer;
  problem_.design.end_scan(scan_);
  const Scan scan = std::exchange(scan_, {});
  const Index n_classes = problem_.n_classes;
  const Index n_points = length(scan.rows);
  const auto take_gradient = [&](const Indices& features, const Vec& values, Index w) {
    problem_.put_gradient(features, values.data() + w * n_classes, n_points * n_classes, last);
  };
  const Features doubtful = find_doubtful(scan, solutions, last);
  const Vec exact = problem_.design.correlate(doubtful.features, problem_.design.vectors_of(scan));
  is_estimated_ = !scan.is_exact();
  if (real(length(doubtful.features)) > kMostDoubtful * real(length(scan.features)))
    may_estimate_ = false;

  Index w = 0;
  Vec slopes = entry_slopes(last);
  for (; w < n_points; ++w) {
    const double lam = solutions[w].lam;
    take_gradient(doubtful.features, exact, w);
    regularizer.for_each_term(
        doubtful, [&](Index term) { slopes[term] = entry_slopes(last)[term] * entry_scale(lam); });
    double outside = 0;
    for (const Index block : doubtful.blocks)
      outside = worse(outside, regularizer.residual(block, last.coef, last.gradient, slopes, lam));
    if (!is_sound(solutions[w], outside / problem_.stopping.scale)) break;
  }
  take_gradient(scan.features, scan.values, std::min(w, n_points - 1));
  take_gradient(doubtful.features, exact, std::min(w, n_points - 1));
  if (w == n_points) return w;

  Indices larger = problem_.working.blocks;
  batch_ = pieces(batch_, 2);
  add_strongest(last, solutions[w].lam, least_ratio_, kFewestCandidates + length(larger), larger);
  take(larger);
  return w;
}

}  // namespace mistjax
