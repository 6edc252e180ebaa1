#include "path/path.h"

#include <chrono>
#include <utility>

namespace mistjax {
namespace {

double seconds_now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

Problem problem_of(const Arguments& arguments, Design& design,
                   std::shared_ptr<const Regularizer> regularizer) {
  const Index n_classes = regularizer->n_classes;
  Stopping stopping;
  stopping.is_narrow = arguments.flag("is_narrow");
  stopping.is_polished = arguments.flag("is_polished");
  stopping.is_default = arguments.number("tol") < 0;
  stopping.tol = stopping.is_default ? stopping.default_tol() : arguments.number("tol");
  stopping.max_iter = static_cast<Index>(arguments.number("max_iter"));
  Problem problem{{design, n_classes}, std::move(regularizer), stopping, {}};
  problem.fits_intercept = arguments.flag("fit_intercept");
  problem.is_quadratic = arguments.flag("is_quadratic");
  problem.is_rowwise = arguments.flag("is_rowwise");
  problem.has_linear_tails = arguments.flag("is_of_residual") && !problem.is_quadratic;
  return problem;
}

}  // namespace

Path::Path(const Arguments& arguments, Design& design,
           std::shared_ptr<const Regularizer> regularizer)
    : problem_(problem_of(arguments, design, std::move(regularizer))),
      loss_(arguments, problem_),
      calibration_(arguments, problem_),
      screening_(problem_),
      has_closed_form_(arguments.flag("has_closed_form")),
      has_grid_(arguments.has("lams")),
      is_rescaled_(arguments.flag("is_rescaled")),
      is_one_step_(arguments.flag("is_one_step")),
      max_features_(arguments.number_or("max_features", kInf)),
      n_fits_(arguments.setting("n_fits")),
      n_padded_terms_(arguments.setting("n_padded_terms")),
      lams_(arguments.setting("n_lams"), kNan),
      solutions_(lams_.size()),
      turn_seconds_(real(arguments.setting("turn_ms")) / 1000),
      turn_lams_(arguments.setting("turn_lams")) {
  require(!lams_.empty(), "there is no λ");
  require(!is_rescaled_ || problem_.regularizer->is_elementwise, "groups cannot be rescaled");
  if (has_grid_)
    (arguments.flag("has_shares") ? shares_ : lams_) = arguments.array("lams").to_vec();
  require(problem_.regularizer->penalty.is_built_in() ||
              n_padded_terms_ >= problem_.regularizer->n_terms(),
          "the penalty has more terms");
  if (arguments.has("starts")) {
    const Index n_starts = arguments.setting("n_starts");
    require(n_starts == 1 || n_starts == length(lams_),
            "there must be one start, or one for each λ");
    given_starts_ = arguments.array("starts").to_vec();
  }
  if (arguments.number("valid") == 0 || !design.is_valid || !problem_.regularizer->is_valid)
    give_up();
}

void Path::give_up() {
  n_done_ = length(solutions_);
  phase_ = Phase::kDone;
}

// The next member of a batch takes over this memory, while it is still in the cache.
void Path::end() {
  phase_ = Phase::kDone;
  descent_.reset();
  fit_ = {};
  problem_.working = {};
}

void Path::resume(const schema::Facts& facts) {
  turn_end_ = seconds_now() + turn_seconds_;
  turn_last_ = n_done_ + turn_lams_;
  if (pending_) {
    std::exchange(pending_, nullptr)();
    if (phase_ == Phase::kLams) follow_path();
  }
  if (phase_ == Phase::kGrid) begin_lams();
  if (phase_ != Phase::kNew) return;
  facts.intercepts.require_shape("intercepts", {problem_.fits_intercept ? problem_.n_classes : 0});
  problem_.stopping.perfect_loss = facts.perfect_loss.at(0);
  can_separate_ = facts.can_separate.at(0) != 0;
  problem_.predictor_unit = facts.predictor_unit.at(0);

  fit_.trial.coef.resize(problem_.regularizer->n_coordinates());
  facts.intercepts.read(0, facts.intercepts.size,
                        &fit_.trial.coef[problem_.design.n_features * problem_.n_classes]);
  problem_.working = problem_.regularizer->unpenalized;
  fit_.start();
  phase_ = Phase::kGuess;
}

bool Path::goes_on() const {
  if (phase_ == Phase::kDone || wants_grid() || pending_) return false;
  return turn_lams_ == 0 || (n_done_ < turn_last_ && seconds_now() <= turn_end_);
}

bool Path::ask(const schema::Request& request) {
  if (phase_ == Phase::kScan) calibrate();
  while (loss_.is_expanded() && goes_on()) {
    problem_.design.workers.stop_if_cancelled();
    loss_.evaluate(fit_.trial);
    advance();
  }
  has_asked_ = !loss_.is_expanded() && goes_on();
  if (!has_asked_) {
    for (const Array& unused : {request.eta, request.center, request.sizes, request.levels})
      unused.clear();
    return false;
  }
  loss_.write_predictor(fit_.trial, request.eta);
  if (is_one_step_) {  // about η itself, the expansion is the loss
    loss_.require_rows("center", request.center);
    if (!problem_.is_one_step || fit_.kind == Fit::Trial::kStart ||
        fit_.kind == Fit::Trial::kAppraisal) {
      center_.resize(request.eta.size);
      request.eta.read(0, request.eta.size, center_.data());
    }
    request.center.write(0, length(center_), center_.data());
  }
  if (!problem_.regularizer->penalty.is_built_in()) ask_for_tangent(request);
  return true;
}

void Path::ask_for_tangent(const schema::Request& request) const {
  const Regularizer& regularizer = *problem_.regularizer;
  request.sizes.require_shape("sizes", {n_padded_terms_});
  request.levels.require_shape("levels", {n_padded_terms_});
  Vec sizes(n_padded_terms_);
  Vec levels(n_padded_terms_);
  regularizer.for_each_term(regularizer.all, [&](Index term) {
    sizes[term] = regularizer.size(term, fit_.trial.coef) *
                  (fit_.has_bends ? fit_.trial.column_bends[term] : 1);
    levels[term] = fit_.lam * regularizer.weight[term];
  });
  request.sizes.write(0, length(sizes), sizes.data());
  request.levels.write(0, length(levels), levels.data());
}

void Path::read_tangent(const schema::Evaluation& evaluation) {
  const Regularizer& regularizer = *problem_.regularizer;
  Point& trial = fit_.trial;
  evaluation.values.require_shape("values", {n_padded_terms_});
  evaluation.slopes.require_shape("slopes", {n_padded_terms_});
  const Vec values = evaluation.values.to_vec();
  evaluation.slopes.read(0, regularizer.n_terms(), trial.slopes.data());
  trial.penalty = regularizer.ridge_value(problem_.working, trial.coef, fit_.lam);
  regularizer.for_each_term(regularizer.all, [&](Index term) {
    if (fit_.lam * regularizer.weight[term] == 0) {
      trial.slopes[term] = 0;
    } else {
      trial.penalty += values[term] / (fit_.has_bends ? trial.column_bends[term] : 1);
    }
  });
}

void Path::absorb(const schema::Evaluation& evaluation) {
  if (!has_asked_) return;
  // No sooner, so that a member of a batch gets the memory that the last has just left.
  if (phase_ == Phase::kGuess) {
    fit_.trial.gradient.resize(problem_.regularizer->n_coordinates());
    fit_.trial.slopes.resize(problem_.regularizer->n_terms());
  }
  loss_.read(evaluation, fit_.trial);
  if (!problem_.regularizer->penalty.is_built_in()) read_tangent(evaluation);
  advance();
}

void Path::after_pass(std::function<void()> then) {
  if (turn_lams_ == 0 || !problem_.design.is_large()) return then();
  pending_ = std::move(then);
}

void Path::after_whole_gradient(Point& point, std::function<void()> then) {
  scan_.features = problem_.regularizer->all.features;
  scan_.rows.push_back(point.rows);
  problem_.design.begin_scan(scan_);
  after_pass([this, &point, then = std::move(then)] {
    problem_.design.end_scan(scan_);
    const Scan found = std::exchange(scan_, {});
    problem_.put_gradient(found.features, found.values.data(), problem_.n_classes, point);
    then();
  });
}

void Path::advance() {
  if (phase_ == Phase::kGuess || phase_ == Phase::kNull) return fit_null_model();
  if (phase_ == Phase::kLamMax) {
    fit_.point.slopes = fit_.trial.slopes;
    return calibration_.refine_lam_max(fit_.point) ? begin_lams() : find_lam_max();
  }
  if (later_status_ != Status::kRunning &&
      screening_.is_needed()) {  // one gradient serves all the rest
    screening_.take_all();
    return after_whole_gradient(fit_.trial, [this] { advance(); });
  }
  descent_->advance();
  follow_path();
}

void Path::fit_null_model() {
  if (phase_ == Phase::kGuess) {
    if (!std::isfinite(fit_.trial.loss +
                       simd().sum(fit_.trial.rows.data(), length(fit_.trial.rows))))
      return give_up();
    if (problem_.is_quadratic && problem_.regularizer->penalty.is_built_in())
      loss_.expand_about(fit_.trial);
    calibration_.measure_guess(fit_.trial, loss_.offset(), can_separate_);
    fit_.point = fit_.trial;
    if (has_closed_form_) {
      fit_.status = Status::kConverged;
    } else {
      set_aside_ = std::exchange(problem_.regularizer,
                                 std::make_shared<Regularizer>(problem_.regularizer->null()));
      problem_.working = problem_.regularizer->all;
      problem_.design.expect(problem_.working.features);
      descent_.emplace(problem_, fit_);
      phase_ = Phase::kNull;
    }
  }
  if (phase_ == Phase::kNull) {
    descent_->advance();
    if (fit_.is_running()) return;
    if (fit_.status == Status::kInvalidInput) return give_up();
    if (fit_.status == Status::kSaturated) later_status_ = Status::kSaturated;
    problem_.regularizer = std::move(set_aside_);
  }
  null_ = Solution::of(problem_, fit_);
  if (n_fits_ == 1 || !has_closed_form_)
    return after_whole_gradient(fit_.point, [this] { calibrate(); });
  phase_ = Phase::kScan;  // which all members reach at their first evaluation
}

void Path::scan_together(const List<Path*>& paths) {
  List<Path*> waiting;
  Vectors vectors;
  for (Path* path : paths) {
    if (path->phase_ != Phase::kScan) continue;
    waiting.push_back(path);
    for (const double* rows : path->problem_.design.by_class(path->fit_.point.rows))
      vectors.push_back(rows);
  }
  if (waiting.empty()) return;
  const Design& design = waiting[0]->problem_.design;
  const Indices all = indices_below(design.n_features + 1);
  const Vec products = design.correlate(all, vectors);
  const double* own = products.data();
  for (Path* path : waiting) {
    path->problem_.put_gradient(all, own, length(vectors), path->fit_.point);
    own += path->problem_.n_classes;
  }
}

void Path::calibrate() {
  calibration_.measure_null(fit_.point);
  fit_.trial.coef = fit_.target = fit_.point.coef;
  find_lam_max();
}

void Path::find_lam_max() {
  const Regularizer& regularizer = *problem_.regularizer;
  phase_ = Phase::kLamMax;
  if (!regularizer.penalty.is_built_in()) {
    fit_.lam = calibration_.lam_max();
    return fit_.start();
  }
  do {  // once, unless a second penalty keeps the entry ratio from falling as 1 / λ
    const double slope = calibration_.lam_max() * regularizer.penalty.entry_slope();
    for (Index term = 0; term < regularizer.n_terms(); ++term) {
      fit_.point.slopes[term] = slope * regularizer.weight[term];
    }
  } while (!calibration_.refine_lam_max(fit_.point) && regularizer.has_own_terms());
  begin_lams();
}

bool Path::uses_gram() const {
  const Design& design = problem_.design;
  if (!loss_.is_expanded() || design.n_features > Policy::kLargestGram) return false;
  const double last_share = std::isinf(max_features_) ? lams_.back() / calibration_.lam_max() : 1;
  return design.policy.gram(design.n_features, length(problem_.regularizer->all.features),
                            design.whole_pass_cost(), design.gram_cost(), n_fits_, length(lams_),
                            last_share);
}

void Path::take_grid(const Array& lams) {
  if (!wants_grid()) return;
  lams_ = lams.to_vec();
  has_grid_ = true;
}

void Path::begin_lams() {
  phase_ = Phase::kGrid;
  if (!has_grid_) return;
  for (Index k = 0; k < length(shares_); ++k) lams_[k] = shares_[k] * calibration_.lam_max();
  calibration_.finish();
  const auto is_sound = [](double lam) { return lam >= 0 && std::isfinite(lam); };
  if (!std::all_of(lams_.begin(), lams_.end(), is_sound)) return give_up();
  fit_.status = Status::kConverged;
  problem_.is_rescaled = is_rescaled_;
  problem_.is_one_step = is_one_step_;
  if (is_one_step_) problem_.predictor_unit = 0;  // a quadratic cannot fall for ever
  if (is_rescaled_) measure_column_bends(problem_, fit_.point);
  read_starts();

  if (uses_gram()) problem_.gram = &loss_.gram(fit_.point);
  const bool may_screen =
      problem_.gram == nullptr && !is_one_step_ && later_status_ == Status::kRunning;
  if (may_screen && screening_.is_needed()) {
    fit_.lam = calibration_.lam_max();
    screening_.prepare(n_fits_ * length(lams_));
    screening_.choose(fit_, lams_.data(), length(lams_));
  } else {
    screening_.take_all();
    if (problem_.gram == nullptr) problem_.design.expect(problem_.working.features);
  }
  descent_.emplace(problem_, fit_);
  phase_ = Phase::kLams;
  follow_path();
}

void Path::read_starts() {
  const Regularizer& regularizer = *problem_.regularizer;
  for (Index first = 0; first < length(given_starts_); first += regularizer.n_coordinates()) {
    Solution& start = starts_.emplace_back();
    for (const Index c : regularizer.all.coordinates) {
      double value = regularizer.clip(c, given_starts_[first + c]);
      if (problem_.is_intercept(c) && (std::isnan(value) || !problem_.fits_intercept))
        value = fit_.point.coef[c];
      if (value == 0) continue;
      start.coordinates.push_back(c);
      start.values.push_back(value);
    }
    screening_.insist_on(start.coordinates);
  }
  given_starts_ = Vec();
}

// Until some λ needs its trial evaluated.
void Path::follow_path() {
  while (n_done_ < length(lams_)) {
    if (pending_ || fit_.is_running()) return;
    has_begun_ ? end_lam() : begin_lam();
  }
  end();
}

void Path::begin_lam() {
  has_begun_ = true;
  fit_.origin = !restart_ && starts_.empty() && n_ended_ > 0 ? fit_.lam : kNan;
  fit_.lam = lams_[n_ended_];
  fit_.final_status = later_status_;
  fit_.n_iter = 0;
  if (!restart_ && !starts_.empty() && later_status_ == Status::kRunning) {
    restart_ = starts_[std::min(n_ended_, length(starts_) - 1)];
  }
  if (!restart_) return descent_->resume();
  restart_->copy_to(fit_.trial.coef);
  fit_.n_iter = restart_->n_iter;
  fit_.runaways = restart_->runaways;
  restart_.reset();
  fit_.start();
}

bool Path::is_too_large(const Solution& solution) const {
  return real(length(solution.coordinates)) > max_features_ &&
         real(solution.n_features(problem_)) > max_features_;
}

void Path::end_lam() {
  has_begun_ = false;
  const Index place = n_ended_++;
  if (fit_.status == Status::kInvalidInput && !starts_.empty() && fit_.n_iter == 0 &&
      !is_one_step_) {
    Solution instead = null_;  // the loss has overflowed at the given start
    instead.n_iter = 1;
    return go_back_to(place, std::move(instead));
  }
  const Solution& solution = solutions_[place] = Solution::of(problem_, fit_);
  if (!screening_.is_needed()) return conclude(n_ended_);

  screening_.add(fit_);
  const bool may_stop = solution.status == Status::kSaturated || is_too_large(solution);
  if (!screening_.is_due() && !may_stop && n_ended_ < length(lams_)) return;
  screening_.begin_check();
  after_pass([this] { end_check(); });
}

void Path::end_check() {
  const Index end = n_ended_;
  const Index sound_end = n_done_ + screening_.end_check(&solutions_[n_done_], fit_.point);
  conclude(sound_end);
  if (later_status_ != Status::kRunning) return;
  if (sound_end < end) {
    // A round counts as a step, so that no sequence of them is endless.
    ++solutions_[sound_end].n_iter;
    go_back_to(sound_end, solutions_[sound_end]);
  } else if (end < length(lams_)) {
    screening_.choose(fit_, &lams_[end], length(lams_) - end);
    fit_.trial.coef = fit_.target = fit_.point.coef;
  }
}

// Once a fit is too large or saturated, the path repeats the last good one.
void Path::conclude(Index end) {
  for (; n_done_ < end; ++n_done_) {
    if (later_status_ != Status::kRunning) continue;
    const Solution& solution = solutions_[n_done_];
    if (is_too_large(solution)) {
      later_status_ = Status::kFeatureLimit;
    } else if (solution.status == Status::kSaturated && starts_.empty()) {
      later_status_ = Status::kSaturated;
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
  n_ended_ = place;
  restart_ = std::move(start);
}

}  // namespace mistjax
