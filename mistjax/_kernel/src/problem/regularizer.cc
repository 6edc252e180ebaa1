#include "problem/regularizer.h"

#include <numeric>

namespace mistjax {

namespace {

// For values below `limit`. Marking them is quicker than sorting, unless they are few.
void sort_distinct(Indices& values, Index limit) {
  if (64 * length(values) < limit) {
    std::sort(values.begin(), values.end());
    values.erase(std::unique(values.begin(), values.end()), values.end());
    return;
  }
  std::vector<char> is_present(limit);
  for (const Index value : values) is_present[value] = 1;
  values.push_back(0);
  Index count = 0;
  for (Index value = 0; value < limit; ++value) {
    values[count] = value;
    count += is_present[value];
  }
  values.resize(count);
}

}  // namespace

bool Regularizer::differs_among_members(const Arguments& arguments) {
  const auto names = {"knot",  "rate", "geman_delta", "log_delta", "weight", "held",
                      "ridge", "unit", "own_weight",  "leader",    "lower",  "upper"};
  return std::any_of(names.begin(), names.end(), [&](const char* name) {
    return arguments.has(name) && arguments.array(name).member_bytes > 0;
  });
}

Regularizer::Regularizer(const Arguments& arguments, const Design& design)
    : penalty(arguments), n_classes(arguments.setting("n_classes")) {
  require(n_classes > 0, "there is no class");
  read_features(arguments, design);
  const Index p = design.n_features;
  const bool joins_classes = arguments.flag("selects_rows");
  const Vec leaders = arguments.has("leader") ? arguments.array("leader").to_vec() : Vec();
  Indices labels = indices_below(n_coordinates());
  for (Index j = 0; j < p && (joins_classes || !leaders.empty()); ++j) {
    const bool is_sound = leaders.empty() || (leaders[j] >= 0 && leaders[j] < real(p));
    const Index leader = leaders.empty() || !is_sound ? j : static_cast<Index>(leaders[j]);
    is_valid = is_valid && is_sound;
    for (Index k = 0; k < n_classes; ++k) {
      labels[j * n_classes + k] = leader * n_classes + (joins_classes ? 0 : k);
    }
  }
  form_blocks(labels);
  Indices free;
  for (const Index c : all.coordinates) {
    if (!is_penalized(c)) free.push_back(block_of[c]);
  }
  unpenalized = cover(free);
}

void Regularizer::read_features(const Arguments& arguments, const Design& design) {
  // For each coordinate, with `otherwise` for the intercept's.
  const auto read = [&](const char* name, double otherwise) {
    Vec values((design.n_features + 1) * n_classes, otherwise);
    if (!arguments.has(name)) return values;
    const Vec given = arguments.array(name).to_vec();
    for_each_product(length(given), n_classes,
                     [&](Index j, Index k) { values[j * n_classes + k] = given[j]; });
    return values;
  };
  // A loss that ignores a shift of η gets an intercept too, for its surrogates' sake.
  const Vec is_held = read("held", design.is_centered ? 0 : 1);
  weight = read("weight", 0);
  unit = read("unit", 1);
  ridge = read("ridge", 0);
  lower = read("lower", -kInf);
  upper = read("upper", kInf);
  for (Index c = 0; c < length(is_held); ++c) {
    held.push_back(is_held[c] != 0 ? 1 : 0);
    ridge[c] *= square(unit[c]);
    has_bounds = has_bounds || std::isfinite(lower[c]) || std::isfinite(upper[c]);
    has_ridge = has_ridge || ridge[c] > 0;
    is_valid = is_valid && weight[c] >= 0 && ridge[c] >= 0 && lower[c] <= 0 && upper[c] >= 0;
  }
  if (!arguments.has("own_weight")) return;
  for (const double own : read("own_weight", 0)) weight.push_back(own);
}

void Regularizer::form_blocks(const Indices& labels) {
  const Index size = n_coordinates();
  Indices first_of(size, -1);
  block_of = indices_below(size);
  starts_.assign(size + 1, 0);
  all = {};
  for (Index c = 0; c < size; ++c) {
    if (held[c] != 0) continue;
    if (first_of[labels[c]] < 0) {
      first_of[labels[c]] = c;
      all.blocks.push_back(c);
    }
    block_of[c] = first_of[labels[c]];
    ++starts_[block_of[c] + 1];
    all.coordinates.push_back(c);
    if (n_classes == 1 || c % n_classes == 0) all.features.push_back(feature_of(c));
  }
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  members_.resize(starts_.back());
  Indices next = starts_;
  for (const Index c : all.coordinates) members_[next[block_of[c]]++] = c;
  is_elementwise = all.blocks.size() == all.coordinates.size() && !has_own_terms();
}

Regularizer Regularizer::null() const {
  Regularizer limit = *this;
  for (const Index c : all.coordinates) limit.held[c] = is_penalized(c) ? 1 : 0;
  limit.penalty = {};
  limit.weight.assign(n_coordinates(), 0);
  limit.form_blocks(indices_below(n_coordinates()));
  return limit;
}

Features Regularizer::cover(const Indices& blocks) const {
  Features set;
  if (is_elementwise && n_classes == 1) {
    set.features = blocks;
    sort_distinct(set.features, n_coordinates());
    set.coordinates = set.blocks = set.features;
    return set;
  }
  for (const Index block : blocks) {
    for (const Index c : members(block)) set.features.push_back(feature_of(c));
  }
  sort_distinct(set.features, feature_of(n_coordinates()));
  set.coordinates.reserve(length(set.features) * n_classes);
  for (const Index j : set.features) {
    for (Index c = j * n_classes; c < (j + 1) * n_classes; ++c) {
      set.coordinates.push_back(c);
      if (block_of[c] == c) set.blocks.push_back(c);
    }
  }
  return set;
}

double Regularizer::group_size(Index term, const Vec& coef) const {
  if (term >= n_coordinates()) {
    const Index c = term - n_coordinates();
    return std::abs(coef[c]) * unit[c];
  }
  double squares = 0;
  for (const Index c : members(term)) squares += square(coef[c] * unit[c]);
  return std::sqrt(squares);
}

double Regularizer::growth(Index term, const Vec& from, const Vec& to) const {
  if (term >= n_coordinates()) return size(term, to) - size(term, from);
  double squares = 0;
  for (const Index c : members(term)) {
    squares += square(unit[c]) * (to[c] - from[c]) * (to[c] + from[c]);
  }
  return squares == 0 ? 0 : squares / (size(term, from) + size(term, to));
}

double Regularizer::ridge_value(const Features& set, const Vec& coef, double lam) const {
  if (!has_ridge) return 0;
  double total = 0;
  for (const Index c : set.coordinates) total += ridge[c] * square(coef[c]);
  return lam * total;
}

double Regularizer::change(const Features& set, const Vec& from, const Vec& to, const Vec& slopes,
                           double lam) const {
  double total = 0;
  if (is_elementwise) {
    for (const Index c : set.coordinates)
      total += slopes[c] * unit[c] * (std::abs(to[c]) - std::abs(from[c]));
  } else {
    for_each_term(set, [&](Index term) { total += slopes[term] * growth(term, from, to); });
  }
  if (!has_ridge) return total;
  for (const Index c : set.coordinates) {
    total += lam * ridge[c] * (to[c] - from[c]) * (to[c] + from[c]);
  }
  return total;
}

double Regularizer::rate(const Features& set, const Vec& from, const Vec& to, bool is_at_end,
                         const Vec& slopes, double lam) const {
  const Vec& at = is_at_end ? to : from;
  double total = 0;
  if (is_elementwise) {
    for (const Index c : set.coordinates) {
      const double step = to[c] - from[c];
      if (step == 0) continue;
      const double side = at[c] != 0 ? at[c] : is_at_end ? -step : step;
      total += (std::copysign(slopes[c] * unit[c], side) + ridge_curvature(c, lam) * at[c]) * step;
    }
    return total;
  }
  for_each_term(set, [&](Index term) {
    const double norm = size(term, at);
    if (norm == 0) {
      total += slopes[term] * growth(term, from, to);
      return;
    }
    const Index own = term - n_coordinates();
    for (const Index c : own >= 0 ? Members{&own, &own + 1} : members(term)) {
      total += slopes[term] * square(unit[c]) * at[c] * (to[c] - from[c]) / norm;
    }
  });
  for (const Index c : set.coordinates)
    total += ridge_curvature(c, lam) * at[c] * (to[c] - from[c]);
  return total;
}

double Regularizer::group_residual(Index block, const Vec& coef, const Vec& gradient,
                                   const Vec& slopes, double lam) const {
  const double norm = size(block, coef);
  const double pull = norm > 0 ? slopes[block] / norm : 0;
  double squares = 0;
  double dual_squares = 0;
  for (const Index c : members(block)) {
    const double own = own_slope(c, slopes);
    const double smooth = (ridge_curvature(c, lam) + pull * square(unit[c])) * coef[c];
    double force = feasible(c, coef[c], gradient[c] + smooth + own * sign(coef[c]));
    if (coef[c] == 0) force = soft_threshold(force, own);
    squares += square(force);
    dual_squares += square(force / unit[c]);
  }
  if (norm > 0 || squares == 0) return std::sqrt(squares);
  return std::sqrt(squares) * worse(1 - slopes[block] / std::sqrt(dual_squares), 0);
}

double Regularizer::group_ratio(Index block, const Vec& gradient, const Vec& slopes) const {
  const double own = has_own_terms() ? slopes[own_term(block)] : 0;
  double squares = 0;
  double largest = 0;
  for (const Index c : members(block)) {
    const double force = feasible(c, 0, gradient[c]) / unit[c];
    squares += square(soft_threshold(force, own));
    largest = std::max(largest, std::abs(force));
  }
  const double tau = slopes[block] + own;
  return tau > 0 ? (std::sqrt(squares) + std::min(own, largest)) / tau : kInf;
}

}  // namespace mistjax
