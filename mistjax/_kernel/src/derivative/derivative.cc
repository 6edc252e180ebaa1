#include "derivative/derivative.h"

#include <utility>

#include "linalg/simd.h"

namespace mistjax {
namespace {

// A residual tells the error only as well as its guide knows the matrix.
constexpr double kMarginOfDiagonal = 1e-3;
constexpr double kRoundings = 30;          // no residual or curvature below so many of them is real
constexpr double kShift = 128 * kEpsilon;  // of its diagonal, which lets any matrix be factorized
constexpr double kLeastScale = 1e-100;     // of a column that does not curve at all
constexpr Index kSpareSteps = 100;
constexpr Index kStepsEach = 10;    // for each unknown, which rounding makes more than 1
constexpr double kLikelySteps = 4;  // with the factor of the λ before

Buffer read_rows(const Array& rows) {
  Buffer values(rows.size);
  rows.read(0, rows.size, values.data());
  return values;
}

}  // namespace

Derivative::Derivative(const Arguments& arguments, Design& design)
    : predictor_{design, arguments.setting("n_classes")},
      systems_(read_systems(arguments)),
      solutions_(systems_.size()),
      is_quadratic_(!arguments.has("coef")),
      is_rowwise_(arguments.flag("is_rowwise")),
      epsilon_(arguments.flag("is_narrow") ? std::numeric_limits<float>::epsilon() : kEpsilon),
      tol_(arguments.number("tol")),
      slack_(arguments.number("slack")),
      n_fits_(arguments.setting("n_fits")),
      hessian_(predictor_),
      factor_(kShift, hessian_, design.workers) {}

void Derivative::write_predictor(const Array& eta) {
  require(place_ < length(systems_) && !is_searching_, "no λ is next");
  Design& design = predictor_.design;
  design.expect(system().features);
  const Buffer rows = design.predict(system().features, system().coef, predictor_.n_classes);
  eta.write(0, eta.size, rows.data());
}

void Derivative::advance(const Arguments& arguments) {
  if (arguments.has("curvature")) {
    require(place_ < length(systems_) && !is_searching_, "no λ is next");
    read_curvature(arguments);
    do {
      begin_system();
      while (is_searching_ && is_rowwise_) take_step(loss_product(direction_));
    } while (is_quadratic_ && place_ < length(systems_));
  } else if (is_searching_) {  // or else only others of its batch have asked
    take_step(correlate(read_rows(arguments.array("image"))));
  }
  if (is_rowwise_) return;
  arguments.array("goes_on").set(0, is_searching_ ? 1 : 0);
  const Array out = arguments.array("move");
  is_searching_ ? out.write(0, out.size, predict(direction_).data()) : out.clear();
}

void Derivative::read_curvature(const Arguments& arguments) {
  curvature_ = std::make_shared<RowCurvature>();
  auto& [diagonal, coupling] = *curvature_;
  diagonal = read_rows(arguments.array("curvature"));
  if (arguments.has("coupling")) {
    // Coupled classes ignore a common shift, and the rounding of JAX's diagonal would hide that.
    coupling = read_rows(arguments.array("coupling"));
    const Index n = predictor_.design.n_rows;
    Vec totals(n);
    for (Index i = 0; i < length(coupling); i += n) simd().add(1, &coupling[i], totals.data(), n);
    for (Index i = 0; i < length(coupling); ++i)
      diagonal[i] = coupling[i] * (totals[i % n] - coupling[i]);
  }
  signed_diagonal_.clear();
  if (std::none_of(diagonal.begin(), diagonal.end(), [](double x) { return x < 0; })) return;
  signed_diagonal_ = diagonal;
  for (double& entry : diagonal) entry = std::abs(entry);
}

void Derivative::begin_system() {
  Design& design = predictor_.design;
  const Index order = system().size();
  if (order == 0) return end_system();
  is_searching_ = true;
  features_ = by_feature(system().coordinates, predictor_.n_classes);
  design.expect(features_);
  double pass_cost = 0;
  double hessian_cost = 0;
  for (const Index c : system().coordinates) {
    pass_cost += design.pass_cost(predictor_.feature_of(c));
    hessian_cost += design.cross_cost(predictor_.feature_of(c), order / 2);
  }
  if (!design.policy.active_set(order, pass_cost)) return begin_search(Guide::kDiagonal);
  if (is_quadratic_ && hessian_.is_empty() &&
      Policy::shares_gram(design.n_features, order, n_fits_))
    predictor_.gram = &design.gram(curvature_->diagonal.data());

  const double n_rows = real(length(curvature_->diagonal));
  step_cost_ = square(real(order)) + (is_quadratic_ ? square(real(order)) : 2 * pass_cost);
  step_cost_ += is_rowwise_ ? 0 : Policy::evaluation_cost(n_rows);
  renewal_cost_ = Policy::factor_cost(order) + (is_quadratic_ ? 0 : hessian_cost);
  // A factor is kept while it lowers the mean cost of the systems that it has served.
  const bool is_kept = n_served_ > 0 && next_cost_ * real(n_served_) < spent_;
  begin_search(is_kept ? Guide::kOldFactor : Guide::kNewFactor);
}

void Derivative::begin_search(Guide guide) {
  guide_ = guide;
  x_.assign(system().size(), guide == Guide::kNone ? kNan : 0);
  if (guide == Guide::kNone) return end_system();
  if (guide == Guide::kNewFactor) {
    if (!is_quadratic_ || hessian_.is_empty()) hessian_.reset(curvature_);
    factor_.forget();
    spent_ = renewal_cost_;
    n_served_ = 0;
  }
  residual_ = system().right;
  if (guide == Guide::kDiagonal) {
    measure_diagonal();
  } else {
    update_factor();
    Vec null_part = residual_;
    drop_null_part(residual_);
    simd().add(-1, residual_.data(), null_part.data(), length(null_part));
    if (dot(null_part, null_part) > square(slack_) * dot(residual_, residual_)) return fail();
  }
  direction_ = preconditioned(residual_);
  error_ = first_error_ = dot(residual_, direction_);
  n_steps_ = 0;
}

// `image` is the loss's Hessian times the direction.
void Derivative::take_step(Vec image) {
  predictor_.design.workers.stop_if_cancelled();
  const Index order = system().size();
  system().penalty.add_product(direction_, image);
  const double stride = error_ / dot(direction_, image);
  const double noise = kRoundings * (is_rowwise_ ? kEpsilon : epsilon_);
  if (!(std::abs(stride) * noise < 1)) return fail();  // the direction is flat
  simd().add(stride, direction_.data(), x_.data(), order);
  simd().add(-stride, image.data(), residual_.data(), order);
  Vec next = preconditioned(residual_);
  const double before = std::exchange(error_, dot(residual_, next));
  ++n_steps_;

  const double margin = guide_ == Guide::kDiagonal ? kMarginOfDiagonal : 1;
  const double goal = std::max(margin * tol_, kRoundings * epsilon_);
  if (error_ <= square(goal) * first_error_) return end_system();
  if (guide_ == Guide::kOldFactor && real(n_steps_) * step_cost_ > 2 * next_cost_ + renewal_cost_)
    return fail();
  if (n_steps_ >= kSpareSteps + kStepsEach * order)
    return error_ <= square(slack_) * first_error_ ? end_system() : fail();
  simd().add(error_ / before, direction_.data(), next.data(), order);
  direction_ = std::move(next);
}

void Derivative::end_system() {
  if (std::exchange(is_searching_, false)) {
    const double cost = real(n_steps_) * step_cost_;
    const bool is_unknown = guide_ == Guide::kNewFactor && !is_quadratic_;
    next_cost_ = is_unknown ? std::max(cost, kLikelySteps * step_cost_) : cost;
    spent_ += cost;
    n_served_ = guide_ < Guide::kDiagonal ? n_served_ + 1 : 0;
    if (!is_rowwise_) x_.back() = 0;
    solutions_[place_] = std::move(x_);
  }
  ++place_;
}

void Derivative::write_solutions(const Array& out) const {
  require(place_ == length(systems_), "some λ is not done");
  out.clear();
  for (Index place = 0; place < length(systems_); ++place) {
    const Index first = place * predictor_.n_coordinates();
    for (Index k = 0; k < systems_[place].size(); ++k)
      out.set(first + systems_[place].coordinates[k], systems_[place].unit * solutions_[place][k]);
  }
}

void Derivative::update_factor() {
  hessian_.include(system().coordinates);
  factor_.update(system().coordinates, system().penalty, kLeastScale);
  null_space_.clear();
  for (Vec& direction : factor_.flat_directions()) {
    for (int turn = 0; turn < 2; ++turn) drop_null_part(direction);  // once leaves its rounding
    const double norm = std::sqrt(dot(direction, direction));
    for (double& entry : direction) entry /= norm;
    null_space_.push_back(std::move(direction));
  }
}

void Derivative::drop_null_part(Vec& x) const {
  for (const Vec& direction : null_space_)
    simd().add(-dot(direction, x), direction.data(), x.data(), length(x));
}

void Derivative::measure_diagonal() {
  const Index n = predictor_.design.n_rows;
  const Index n_classes = predictor_.n_classes;
  const std::vector<Column> columns = predictor_.design.columns(features_);
  Vec totals;
  for (const double* w : predictor_.design.by_class(curvature_->diagonal))
    totals.push_back(simd().sum(w, n));
  inverse_diagonal_.resize(system().size());
  for_each_coordinate([&](Index k, Index entry) {
    const Column& column = columns[entry / n_classes];
    const double* w = &curvature_->diagonal[entry % n_classes * n];
    const double own = column.squares(w, totals[entry % n_classes], column.dot(w)) +
                       std::max(system().penalty.entry(k, k), 0.0);
    inverse_diagonal_[k] = own > 0 ? 1 / own : 1;
  });
}

Vec Derivative::preconditioned(Vec x) {
  if (guide_ == Guide::kDiagonal) {
    for (Index k = 0; k < length(x); ++k) x[k] *= inverse_diagonal_[k];
  } else {
    drop_null_part(x);
    factor_.solve(x, 0);
    drop_null_part(x);
  }
  return x;
}

Vec Derivative::loss_product(const Vec& v) const {
  const bool is_fresh =
      guide_ == Guide::kNewFactor || (is_quadratic_ && guide_ == Guide::kOldFactor);
  if (is_fresh && signed_diagonal_.empty()) return hessian_.times(system().coordinates, v);

  const Index n = predictor_.design.n_rows;
  const Buffer move = predict(v);
  const Buffer& diagonal = signed_diagonal_.empty() ? curvature_->diagonal : signed_diagonal_;
  const Buffer& coupling = curvature_->coupling;
  Buffer rows(move.size(), 0.0);
  simd().weighted_add(1, diagonal.data(), move.data(), rows.data(), length(rows));
  Vec along(coupling.empty() ? 0 : n);
  for (Index first = 0; first < length(coupling); first += n)
    simd().weighted_add(1, &coupling[first], &move[first], along.data(), n);
  for (Index first = 0; first < length(coupling); first += n) {
    for (Index i = first; i < first + n; ++i)
      rows[i] -= coupling[i] * (along[i - first] - coupling[i] * move[i]);
  }
  return correlate(rows);
}

Buffer Derivative::predict(const Vec& v) const {
  Vec coef(features_.size() * predictor_.n_classes);
  for_each_coordinate([&](Index k, Index entry) { coef[entry] = v[k]; });
  return predictor_.design.predict(features_, std::move(coef), predictor_.n_classes);
}

Vec Derivative::correlate(const Buffer& rows) const {
  const Vec products = predictor_.design.correlate(features_, predictor_.design.by_class(rows));
  Vec found(system().size());
  for_each_coordinate([&](Index k, Index entry) { found[k] = products[entry]; });
  if (!is_rowwise_) found.back() = 0;  // but for rounding
  return found;
}

}  // namespace mistjax
