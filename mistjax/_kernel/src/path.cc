#include "path.h"

#include <chrono>
#include <utility>

namespace mistjax {
namespace {

constexpr Index kLargestGram = 4096;
// The passes over X that a Gram matrix saves for each λ: many where most features will enter.
constexpr double kDeepRatio = 0.015;
constexpr double kPassesIfDeep = 6;
constexpr double kPassesIfShallow = 0.5;
constexpr double kPassesOfAnyFit = 6;

double seconds_now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

Problem problem_of(const Arguments& arguments, Design& design) {
  const Index n_classes = arguments.setting("n_classes");
  require(n_classes > 0, "there is no class");
  Stopping stopping;
  stopping.is_narrow = arguments.flag("is_narrow");
  stopping.is_polished = arguments.flag("is_polished");
  stopping.is_default = arguments.number("tol") < 0;
  stopping.tol = stopping.is_default ? stopping.default_tol() : arguments.number("tol");
  stopping.max_iter = static_cast<Index>(arguments.number("max_iter"));
  Problem problem{design, n_classes, Regularizer(arguments, design, n_classes), stopping, {}};
  problem.fits_intercept = arguments.flag("fit_intercept");
  problem.is_quadratic = arguments.flag("is_quadratic");
  problem.is_rowwise = arguments.flag("is_rowwise");
  problem.has_linear_tails = arguments.flag("is_of_residual") && !problem.is_quadratic;
  return problem;
}

}  // namespace

Path::Path(const Arguments& arguments, Design& design)
    : problem_(problem_of(arguments, design)),
      loss_(arguments, problem_),
      calibration_(arguments, problem_),
      screening_(problem_),
      has_closed_form_(arguments.flag("has_closed_form")),
      is_rescaled_(arguments.flag("is_rescaled")),
      is_one_step_(arguments.flag("is_one_step")),
      max_features_(arguments.number_or("max_features", kInf)),
      n_fits_(arguments.setting("n_fits")),
      n_padded_terms_(arguments.setting("n_padded_terms")),
      lams_(arguments.setting("n_lams"), kNan),
      solutions_(lams_.size()),
      lanes_(arguments.setting("n_lanes")),
      turn_seconds_(real(arguments.setting("turn_ms")) / 1000),
      turn_lams_(arguments.setting("turn_lams")) {
  const bool is_plain =
      problem_.regularizer.penalty.is_built_in() && !problem_.is_quadratic && !is_one_step_;
  require(lanes_.size() == 1 || (lanes_.size() > 1 && is_plain), "this fit takes one lane");
  require(!is_rescaled_ || problem_.regularizer.is_separable, "groups cannot be rescaled");
  if (arguments.has("lams")) lams_ = arguments.array("lams").to_vec();
  require(problem_.regularizer.penalty.is_built_in() ||
              n_padded_terms_ >= problem_.regularizer.n_terms(),
          "the penalty has more terms");
  if (arguments.has("start_slopes")) {
    const Index n_starts = arguments.setting("n_starts");
    require(n_starts == 1 || n_starts == length(lams_),
            "there must be one start, or one for each λ");
    origin_slopes_ = arguments.array("start_slopes").to_vec();
    origin_levels_ = arguments.array("start_levels").to_vec();
  }
  if (arguments.number("valid") == 0 || !design.is_valid || !problem_.regularizer.is_valid)
    give_up();
}

void Path::give_up() {
  n_done_ = length(solutions_);
  phase_ = Phase::kDone;
}

void Path::resume(const Array& facts) {
  turn_end_ = seconds_now() + turn_seconds_;
  turn_last_ = n_done_ + turn_lams_;
  if (pending_) {
    std::exchange(pending_, nullptr)();
    if (phase_ == Phase::kLams && n_ended_ == n_started_) slide();
  }
  if (phase_ != Phase::kNew) return;
  facts.require_shape("facts", {3 + (problem_.is_rowwise ? problem_.n_classes : 0)});
  problem_.stopping.perfect_loss = facts.at(0);
  is_separable_ = facts.at(1) != 0;
  problem_.unit = facts.at(2);

  Lane& lane = lanes_[0];
  lane.trial.coef.resize(problem_.regularizer.n_coordinates());
  lane.trial.gradient.resize(problem_.regularizer.n_coordinates());
  lane.trial.slopes.resize(problem_.regularizer.n_terms());
  lane.point = lane.trial;
  for (Index k = 0; k < problem_.n_classes && problem_.fits_intercept; ++k) {
    lane.trial.coef[problem_.design.n_features * problem_.n_classes + k] = facts.at(3 + k);
  }
  Indices free;
  for (const Index c : problem_.regularizer.all.coordinates) {
    if (!problem_.regularizer.is_penalized(c)) free.push_back(problem_.regularizer.block_of[c]);
  }
  problem_.working = problem_.regularizer.cover(free);
  Descent::start(lane);
  phase_ = Phase::kGuess;
}

Points Path::trials() {
  Points points;
  for (Lane& lane : lanes_) points.push_back(lane.is_running() ? &lane.trial : nullptr);
  return points;
}

bool Path::is_turn_over() const {
  return pending_ || (turn_lams_ > 0 && (n_done_ >= turn_last_ || seconds_now() > turn_end_));
}

bool Path::ask(const Request& request) {
  const auto goes_on = [&] { return phase_ != Phase::kDone && !is_turn_over(); };
  while (loss_.is_expanded() && goes_on()) {
    problem_.design.workers.stop_if_cancelled();
    loss_.evaluate(trials());
    advance();
  }
  if (loss_.is_expanded() || !goes_on()) {
    for (const Array& unused : {request.eta, request.center, request.sizes, request.levels})
      unused.clear();
    return false;
  }
  loss_.write_predictors(trials(), request.eta);
  if (is_one_step_) {  // about η itself, the expansion is the loss
    loss_.require_rows("center", request.center);
    if (!problem_.is_one_step || lanes_[0].kind == Lane::Trial::kStart ||
        lanes_[0].kind == Lane::Trial::kAppraisal) {
      center_.resize(request.eta.size);
      request.eta.read(0, request.eta.size, center_.data());
    }
    request.center.write(0, length(center_), center_.data());
  }
  if (!problem_.regularizer.penalty.is_built_in()) ask_for_tangent(request);
  return true;
}

void Path::ask_for_tangent(const Request& request) const {
  const Regularizer& regularizer = problem_.regularizer;
  const Lane& lane = lanes_[0];
  request.sizes.require_shape("sizes", {n_padded_terms_});
  request.levels.require_shape("levels", {n_padded_terms_});
  Vec sizes(n_padded_terms_);
  Vec levels(n_padded_terms_);
  regularizer.for_each_term(regularizer.all, [&](Index term) {
    sizes[term] = regularizer.size(term, lane.trial.coef) *
                  (lane.has_sharpness ? lane.trial.sharpness[term] : 1);
    levels[term] = lane.lam * regularizer.weight[term];
  });
  request.sizes.write(0, length(sizes), sizes.data());
  request.levels.write(0, length(levels), levels.data());
}

void Path::read_tangent(const Evaluation& evaluation) {
  const Regularizer& regularizer = problem_.regularizer;
  Lane& lane = lanes_[0];
  Point& trial = lane.trial;
  evaluation.values.require_shape("values", {n_padded_terms_});
  evaluation.slopes.require_shape("slopes", {n_padded_terms_});
  const Vec values = evaluation.values.to_vec();
  evaluation.slopes.read(0, regularizer.n_terms(), trial.slopes.data());
  trial.penalty = regularizer.ridge_value(problem_.working, trial.coef, lane.lam);
  regularizer.for_each_term(regularizer.all, [&](Index term) {
    if (lane.lam * regularizer.weight[term] == 0) {
      trial.slopes[term] = 0;
    } else {
      trial.penalty += values[term] / (lane.has_sharpness ? trial.sharpness[term] : 1);
    }
  });
}

void Path::absorb(const Evaluation& evaluation) {
  require(phase_ != Phase::kNew && phase_ != Phase::kDone, "nothing was asked");
  loss_.read(evaluation, trials());
  if (!problem_.regularizer.penalty.is_built_in()) read_tangent(evaluation);
  advance();
}

void Path::after_pass(std::function<void()> then) {
  if (turn_lams_ == 0 || !problem_.design.is_large()) return then();
  pending_ = std::move(then);
}

void Path::after_whole_gradient(Point& point, std::function<void()> then) {
  Scan scan;
  scan.features = problem_.regularizer.all.features;
  scan.rows.push_back(point.rows);
  problem_.design.begin_scan(std::move(scan));
  after_pass([this, &point, then = std::move(then)] {
    const Scan found = problem_.design.end_scan();
    problem_.put_gradient(found.features, found.values.data(), problem_.n_classes, point);
    then();
  });
}

void Path::advance() {
  if (phase_ == Phase::kGuess || phase_ == Phase::kNull) return fit_null_model();
  if (phase_ == Phase::kLamMax) {
    lanes_[0].point.slopes = lanes_[0].trial.slopes;
    return calibration_.refine_lam_max(lanes_[0].point) ? begin_lams() : find_lam_max();
  }
  if (verdict_ != Status::kRunning && screening_.is_needed()) {  // one gradient serves all the rest
    screening_.take_all();
    return after_whole_gradient(lanes_[0].trial, [this] { advance(); });
  }
  for (Index place = n_ended_; place < n_started_; ++place) {
    if (lane_at(place).is_running()) descent_->advance(lane_at(place));
  }
  slide();
}

void Path::fit_null_model() {
  Lane& lane = lanes_[0];
  if (phase_ == Phase::kGuess) {
    if (!std::isfinite(lane.trial.loss +
                       simd().sum(lane.trial.rows.data(), length(lane.trial.rows))))
      return give_up();
    if (problem_.is_quadratic && problem_.regularizer.penalty.is_built_in())
      loss_.expand_about(lane.trial);
    calibration_.measure_guess(lane.trial, loss_.offset(), is_separable_);
    if (has_closed_form_) {
      lane.point = lane.trial;
      lane.status = Status::kConverged;
    } else {
      set_aside_ = std::exchange(problem_.regularizer, problem_.regularizer.null());
      problem_.working = problem_.regularizer.all;
      problem_.design.expect(problem_.working.features);
      descent_.emplace(problem_);
      phase_ = Phase::kNull;
    }
  }
  if (phase_ == Phase::kNull) {
    descent_->advance(lane);
    if (lane.is_running()) return;
    if (lane.status == Status::kInvalidInput) return give_up();
    if (lane.status == Status::kSaturated) verdict_ = Status::kSaturated;
    problem_.regularizer = std::move(*set_aside_);
  }
  null_ = Solution::of(problem_, lane);
  after_whole_gradient(lane.point, [this, &lane] {
    calibration_.measure_null(lane.point);
    lane.trial.coef = lane.target = lane.point.coef;
    find_lam_max();
  });
}

void Path::find_lam_max() {
  const Regularizer& regularizer = problem_.regularizer;
  Lane& lane = lanes_[0];
  phase_ = Phase::kLamMax;
  if (!regularizer.penalty.is_built_in()) {
    lane.lam = calibration_.lam_max();
    return Descent::start(lane);
  }
  do {
    const double slope = calibration_.lam_max() * regularizer.penalty.entry_slope();
    for (Index term = 0; term < regularizer.n_terms(); ++term) {
      lane.point.slopes[term] = slope * regularizer.weight[term];
    }
  } while (!calibration_.refine_lam_max(lane.point));
  begin_lams();
}

bool Path::suits_gram() const {
  const Design& design = problem_.design;
  if (!loss_.is_expanded() || design.n_features > kLargestGram) return false;
  double pass = 0;
  double gram = 0;
  for (Index j = 0; j < design.n_features; ++j) {
    pass += design.pass_cost(j);
    gram += design.cross_cost(j, design.n_features / 2);
  }
  const bool is_deep =
      lams_.back() < kDeepRatio * calibration_.lam_max() && std::isinf(max_features_);
  const double saved =
      kPassesOfAnyFit + real(length(lams_)) * (is_deep ? kPassesIfDeep : kPassesIfShallow);
  // It must be no larger than X, and no larger than what the fits would otherwise read.
  const bool is_compact = square(real(length(problem_.regularizer.all.features) - 1)) <= pass &&
                          4 * length(problem_.regularizer.all.features) > design.n_features;
  return is_compact && gram <= real(n_fits_) * saved * pass;
}

void Path::begin_lams() {
  lams_ = calibration_.finish();
  const auto is_sound = [](double lam) { return lam >= 0 && std::isfinite(lam); };
  if (!std::all_of(lams_.begin(), lams_.end(), is_sound)) return give_up();
  Lane& first = lanes_[0];
  first.status = Status::kConverged;
  problem_.is_rescaled = is_rescaled_;
  problem_.is_one_step = is_one_step_;
  if (is_one_step_) problem_.unit = 0;  // a quadratic cannot fall for ever
  if (is_rescaled_) measure_sharpness(problem_, first.point);
  read_starts();

  if (suits_gram()) problem_.gram = &loss_.gram();
  if (problem_.gram != nullptr || lanes_.size() > 1 || is_one_step_ ||
      verdict_ != Status::kRunning || !screening_.is_needed()) {
    screening_.take_all();
    if (problem_.gram == nullptr) problem_.design.expect(problem_.working.features);
  } else {
    first.lam = calibration_.lam_max();
    screening_.prepare(length(lams_));
    screening_.choose(first, lams_.data(), length(lams_));
  }
  std::fill(lanes_.begin() + 1, lanes_.end(), first);
  descent_.emplace(problem_);
  phase_ = Phase::kLams;
  slide();
}

void Path::read_starts() {
  const Design& design = problem_.design;
  const Regularizer& regularizer = problem_.regularizer;
  const Index n_classes = problem_.n_classes;
  const Index size = design.n_features * n_classes;
  for (Index s = 0; s < length(origin_levels_) / n_classes; ++s) {
    Vec intercepts(&origin_levels_[s * n_classes], &origin_levels_[s * n_classes] + n_classes);
    Solution start;
    for (const Index c : regularizer.all.coordinates) {
      const Index j = c / n_classes;
      double& intercept = intercepts[c % n_classes];
      double value = 0;
      if (c < size) {
        intercept += design.mean[j] * origin_slopes_[s * size + c];
        value = regularizer.clip(c, origin_slopes_[s * size + c] / design.factor[j]);
      } else if (problem_.fits_intercept) {
        value = std::isnan(intercept) ? lanes_[0].point.coef[c] : intercept;
      }
      if (value == 0) continue;
      start.coordinates.push_back(c);
      start.values.push_back(value);
    }
    screening_.insist_on(start.coordinates);
    starts_.push_back(std::move(start));
  }
  origin_slopes_ = Vec();
}

// Lanes that have ended leave at the head. One joins at the tail in each round, so that it can
// start from a neighbour that has had a step.
void Path::slide() {
  bool has_admitted = false;
  while (n_done_ < length(lams_)) {
    if (pending_) return;
    if (n_ended_ < n_started_ && !lane_at(n_ended_).is_running()) {
      retire();
      continue;
    }
    const Index n_running = n_started_ - n_ended_;
    if (n_started_ == length(lams_) || n_running == length(lanes_) ||
        (n_running > 0 && has_admitted))
      return;
    admit();
    has_admitted = true;
  }
  phase_ = Phase::kDone;
}

void Path::admit() {
  const Index place = n_started_++;
  Lane& lane = lane_at(place);
  lane.origin = lanes_.size() == 1 && !restart_ && starts_.empty() && place > 0 ? lane.lam : kNan;
  lane.lam = lams_[place];
  lane.verdict = verdict_;
  lane.n_iter = 0;
  if (!restart_ && !starts_.empty() && verdict_ == Status::kRunning) {
    restart_ = starts_[std::min(place, length(starts_) - 1)];
  }
  if (restart_) {
    restart_->copy_to(lane.trial.coef);
    lane.n_iter = restart_->n_iter;
    lane.runaways = restart_->runaways;
    restart_.reset();
    return Descent::start(lane);
  }
  if (lanes_.size() > 1 && place > 0) {
    const Lane& before = lane_at(place - 1);
    if (before.is_running() && before.kind == Lane::Trial::kStart) {  // it has no point yet
      lane.trial.coef = before.trial.coef;
      return Descent::start(lane);
    }
    lane.point = before.point;
    lane.runaways = before.runaways;
  }
  descent_->resume(lane);
}

bool Path::is_too_large(const Solution& solution) const {
  return real(length(solution.coordinates)) > max_features_ &&
         real(solution.n_features(problem_)) > max_features_;
}

void Path::retire() {
  const Index place = n_ended_++;
  Lane& lane = lane_at(place);
  if (lane.status == Status::kInvalidInput && !starts_.empty() && lane.n_iter == 0 &&
      !is_one_step_) {
    Solution instead = null_;  // the loss has overflowed at the given start
    instead.n_iter = 1;
    return go_back_to(place, std::move(instead));
  }
  const Solution& solution = solutions_[place] = Solution::of(problem_, lane);
  if (!screening_.is_needed()) return conclude(n_ended_);

  screening_.add(lane);
  const bool may_stop = solution.status == Status::kSaturated || is_too_large(solution);
  if (!screening_.is_due() && !may_stop && n_ended_ < length(lams_)) return;
  screening_.begin_check();
  after_pass([this, &lane] { end_check(lane); });
}

void Path::end_check(Lane& last) {
  const Index end = n_ended_;
  const Index sound_end = n_done_ + screening_.end_check(&solutions_[n_done_], last.point);
  conclude(sound_end);
  if (verdict_ != Status::kRunning) return;
  if (sound_end < end) {
    ++solutions_[sound_end]
          .n_iter;  // a round counts as a step, so that no sequence of them is endless
    go_back_to(sound_end, solutions_[sound_end]);
  } else if (end < length(lams_)) {
    screening_.choose(last, &lams_[end], length(lams_) - end);
    last.trial.coef = last.target = last.point.coef;
  }
}

// Once a fit is too large or saturated, the path repeats the last good one.
void Path::conclude(Index end) {
  for (; n_done_ < end; ++n_done_) {
    if (verdict_ != Status::kRunning) continue;
    const Solution& solution = solutions_[n_done_];
    if (is_too_large(solution)) {
      verdict_ = Status::kFeatureLimit;
    } else if (solution.status == Status::kSaturated && starts_.empty()) {
      verdict_ = Status::kSaturated;
      ++n_done_;
    } else {
      continue;
    }
    Solution repeated = n_done_ > 0 ? solutions_[n_done_ - 1] : null_;
    repeated.n_iter = 0;
    if (screening_.is_needed()) screening_.include(repeated.coordinates);
    return go_back_to(n_done_, std::move(repeated));
  }
}

void Path::go_back_to(Index place, Solution start) {
  for (Lane& lane : lanes_) lane.status = Status::kConverged;
  n_started_ = n_ended_ = place;
  restart_ = std::move(start);
}

}  // namespace mistjax
