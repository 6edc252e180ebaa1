#include "screening.h"

namespace mistjax {
namespace {

constexpr Index kLongestBatch = 8;   // vectors; with more, a pass is no longer bound by memory
constexpr double kBatchShare = 0.5;  // λ in a batch, for each time that a pass costs what one does
constexpr double kFurthest = 2;      // a forecast reaches this many times the span it rests on
constexpr double kLargestShare = 0.6;  // of X; a larger set saves less than its checks cost
// Candidates beside the support: a few, and a share of its size for each λ in the batch.
constexpr Index kFewestCandidates = 24;
constexpr double kCandidatesPerLam = 0.15;
constexpr double kNearEntry = 0.9;  // a block under this much pressure is a candidate at any λ

}  // namespace

Solution Solution::of(const Problem& problem, const Lane& lane) {
  Solution solution;
  for (const Index c : problem.working.coordinates) {
    if (lane.point.coef[c] == 0) continue;
    solution.coordinates.push_back(c);
    solution.values.push_back(lane.point.coef[c]);
  }
  if (lane.is_suspect) solution.runaways = lane.runaways;
  solution.lam = lane.lam;
  solution.loss = lane.point.loss;
  solution.objective = lane.point.loss + lane.point.penalty;
  solution.kkt = lane.kkt;
  solution.n_iter = lane.n_iter;
  solution.status = lane.status;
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
    if (c / problem.n_classes != last && !problem.is_intercept(c)) ++count;
    last = c / problem.n_classes;
  }
  return count;
}

double Screening::pass_cost(const Features& set) const {
  double cost = 0;
  for (const Index j : set.features) cost += problem_.design.pass_cost(j);
  return cost;
}

void Screening::take_all() {
  problem_.working = problem_.regularizer.all;
  waiting_.clear();
}

void Screening::take(const Indices& blocks) {
  problem_.working = problem_.regularizer.cover(blocks);
  if (pass_cost(problem_.working) > kLargestShare * whole_cost_) take_all();
  problem_.design.expect(problem_.working.features);
}

void Screening::insist_on(const Indices& coordinates) {
  for (const Index c : coordinates) insisted_.push_back(problem_.regularizer.block_of[c]);
  std::sort(insisted_.begin(), insisted_.end());
  insisted_.erase(std::unique(insisted_.begin(), insisted_.end()), insisted_.end());
}

void Screening::take_entry_slopes(const Point& point, double lam) {
  const Regularizer& regularizer = problem_.regularizer;
  if (!regularizer.penalty.is_built_in()) {
    slopes_ = point.slopes;
    return;
  }
  slopes_.resize(regularizer.n_terms());
  const double slope = lam * regularizer.penalty.entry_slope();
  for (Index term = 0; term < length(slopes_); ++term)
    slopes_[term] = slope * regularizer.weight[term];
}

void Screening::add_strongest(const Vec& gradient, double least, Index most, Indices& blocks) {
  const Regularizer& regularizer = problem_.regularizer;
  is_chosen_.assign(regularizer.n_coordinates(), 0);
  for (const Index block : blocks) is_chosen_[block] = 1;
  std::vector<std::pair<double, Index>> candidates;
  for (const Index block : regularizer.all.blocks) {
    if (is_chosen_[block] != 0) continue;
    const double pressure = regularizer.pressure(block, gradient, slopes_);
    if (std::isinf(pressure)) {
      blocks.push_back(block);
    } else if (pressure >= least) {
      candidates.emplace_back(-pressure, block);
    }
  }
  if (length(candidates) > most) {
    std::nth_element(candidates.begin(), candidates.begin() + most, candidates.end());
    candidates.resize(most);
  }
  for (const auto& candidate : candidates) blocks.push_back(candidate.second);
}

void Screening::choose(const Lane& lane, const double* later, Index n_later) {
  const Regularizer& regularizer = problem_.regularizer;
  const Point& point = lane.point;
  if (later[0] == 0) return take(regularizer.all.blocks);
  Indices blocks = insisted_;
  for (const Index block : problem_.working.blocks) {
    if (regularizer.size(block, point.coef) > 0) blocks.push_back(block);
  }
  // JAX has given a user's slopes at one λ alone, and a start may lie anywhere.
  const bool is_alone = !regularizer.penalty.is_built_in() || !insisted_.empty();
  const Index longest = is_alone ? 1 : std::min(n_later, pieces(kLongestBatch, problem_.n_classes));
  // A longer batch saves passes, and has more to solve again if one of its λ fails the check.
  const double work =
      real(lane.n_iter + 2) *
      (pass_cost(regularizer.cover(blocks)) + whole_cost_ / real(length(regularizer.all.features)));
  batch_ = static_cast<Index>(std::clamp(kBatchShare * whole_cost_ / work, 1.0, real(longest)));

  // Each gradient is taken to go on as it has, until the batch ends.
  const double end = is_alone || later[batch_ - 1] == 0 ? lane.lam : later[batch_ - 1];
  const double onward = (lane.lam - end) / (last_lam_ - lane.lam);
  Vec forecast = point.gradient;
  for (Index c = 0; c < length(last_gradient_) && std::isfinite(onward); ++c) {
    const double ahead =
        forecast[c] + std::min(onward, kFurthest) * (forecast[c] - last_gradient_[c]);
    if (std::abs(ahead) > std::abs(forecast[c])) forecast[c] = ahead;
  }
  last_gradient_ = point.gradient;
  last_lam_ = lane.lam;

  // The strong rule's margin: a gradient seldom changes faster than λ.
  least_pressure_ = std::min(2 * later[batch_ - 1] / lane.lam - 1, kNearEntry);
  const double n_more = kCandidatesPerLam * real((batch_ + 1) * length(blocks));
  take_entry_slopes(point, lane.lam);
  add_strongest(forecast, least_pressure_, kFewestCandidates + static_cast<Index>(n_more), blocks);
  take(blocks);
}

void Screening::add(const Lane& lane) { waiting_.push_back(lane.point.rows); }

Index Screening::check(Solution* solutions, Point& last) {
  const Regularizer& regularizer = problem_.regularizer;
  const Stopping& stopping = problem_.stopping;
  const Index n_classes = problem_.n_classes;
  const std::vector<Buffer> waiting = std::move(waiting_);
  waiting_.clear();
  Vectors vectors;
  for (const Buffer& rows : waiting) {
    for (Index k = 0; k < n_classes; ++k) vectors.push_back(&rows[k * problem_.design.n_rows]);
  }
  Indices features;
  Indices blocks;
  const auto subtract = [](const Indices& all, const Indices& some, Indices& rest) {
    std::set_difference(all.begin(), all.end(), some.begin(), some.end(), std::back_inserter(rest));
  };
  subtract(regularizer.all.features, problem_.working.features, features);
  subtract(regularizer.all.blocks, problem_.working.blocks, blocks);
  const Vec found = problem_.design.correlate(features, vectors);

  for (Index w = 0; w < length(waiting); ++w) {
    Solution& solution = solutions[w];
    for (Index k = 0; k < n_classes; ++k) {
      for (Index f = 0; f < length(features); ++f) {
        last.gradient[features[f] * n_classes + k] = found[f * length(vectors) + w * n_classes + k];
      }
    }
    take_entry_slopes(last, solution.lam);
    double outside = 0;
    for (const Index block : blocks) {
      outside = worse(outside,
                      regularizer.residual(block, last.coef, last.gradient, slopes_, solution.lam));
    }
    outside /= stopping.scale;

    // By default even a slight violation counts, since a collinear feature could move far on it.
    double allowed = stopping.is_default ? std::max(solution.kkt, stopping.floor()) : stopping.tol;
    if (solution.status == Status::kStalled) allowed = 2 * solution.kkt;
    solution.kkt = worse(solution.kkt, outside);
    const bool has_ended_well =
        solution.status == Status::kConverged || solution.status == Status::kStalled;
    if (!has_ended_well || outside <= allowed) continue;
    if (std::isnan(outside) || solution.n_iter >= stopping.max_iter) {
      solution.status = std::isnan(outside) ? Status::kInvalidInput : Status::kMaxIter;
      continue;
    }
    Indices larger = problem_.working.blocks;
    batch_ = pieces(batch_, 2);
    add_strongest(last.gradient, least_pressure_, kFewestCandidates + length(larger), larger);
    take(larger);
    return w;
  }
  return length(waiting);
}

}  // namespace mistjax
