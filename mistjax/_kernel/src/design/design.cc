#include "design/design.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// How far a few operations move a number. float32 has too few digits to allow it as many.
double rounding_of(bool is_narrow) {
  return is_narrow ? 2.0 * std::numeric_limits<float>::epsilon() : 16 * kEpsilon;
}

// Calls use(values, first row, count) for all of a dense column.
template <class Use>
void in_runs(const Column& column, const Use& use) {
  if (column.values != nullptr) return use(column.values, 0, column.count);
  alignas(64) double scratch[kRun];
  for (Index i = 0; i < column.count; i += kRun) {
    const Index n = std::min(kRun, column.count - i);
    use(column.line.read(i, n, scratch), i, n);
  }
}

template <class Term>
double sum_of_runs(const Column& column, const Term& term) {
  double total = 0;
  in_runs(column, [&](const double* x, Index i, Index n) { total += term(x, i, n); });
  return total;
}

}  // namespace

double Column::dot(const double* v) const {
  if (rows == nullptr) {
    return sum_of_runs(*this,
                       [=](const double* x, Index i, Index n) { return simd().dot(x, v + i, n); });
  }
  double even = 0;
  double odd = 0;
  Index e = 0;
  for (; e + 2 <= count; e += 2) {
    even += values[e] * v[rows[e]];
    odd += values[e + 1] * v[rows[e + 1]];
  }
  return even + odd + (e < count ? values[e] * v[rows[e]] : 0);
}

double Column::weighted_dot(const double* w, const double* v) const {
  if (rows == nullptr) {
    return sum_of_runs(*this, [=](const double* x, Index i, Index n) {
      return simd().weighted_dot(w + i, x, v + i, n);
    });
  }
  double total = 0;
  for (Index e = 0; e < count; ++e) total += values[e] * w[rows[e]] * v[rows[e]];
  return total;
}

void Column::weighted_add(double t, const double* w, double* v) const {
  if (rows == nullptr) {
    return in_runs(*this, [=](const double* x, Index i, Index n) {
      simd().weighted_add(t, w + i, x, v + i, n);
    });
  }
  for (Index e = 0; e < count; ++e) v[rows[e]] += t * values[e] * w[rows[e]];
}

double Column::squares(const double* w, double total, double overlap) const {
  double raw = 0;
  if (rows == nullptr) {
    raw = sum_of_runs(*this, [=](const double* x, Index i, Index n) {
      return simd().weighted_dot(w + i, x, x, n);
    });
  } else {
    for (Index e = 0; e < count; ++e) raw += w[rows[e]] * square(values[e]);
  }
  return std::max(raw + center * (center * total - 2 * overlap), 0.0) * square(factor);
}

std::unique_ptr<Design> Design::open(const Arguments& arguments, const Workers& workers) {
  return arguments.has("X") ? open_dense(arguments, workers) : open_sparse(arguments, workers);
}

Design::Design(const Arguments& arguments, const Workers& threads)
    : n_rows(arguments.setting("n_rows")),
      n_features(arguments.setting("n_features")),
      is_centered(arguments.flag("is_centered")),
      workers(threads),
      memory(arguments.number_or("memory", kInf)) {
  require(n_rows > 0 && n_features > 0, "X is empty");
  policy.is_watched = arguments.has("overrides");
  if (policy.is_watched) arguments.array("overrides").read(0, kMethods, policy.overrides.data());
  weights = arguments.array("weights").to_vec();
  const double total = simd().sum(weights.data(), n_rows);
  for (double& weight : weights) {
    weight /= total;
    is_valid = is_valid && weight >= 0;
  }
}

Design::Rounding::Rounding(const Arguments& arguments)
    : origin(arguments.array("origin").to_vec()),
      is_shifted(arguments.flag("is_shifted")),
      of_mean(rounding_of(arguments.flag("is_narrow"))),
      of_origin(arguments.flag("is_narrowed") ? rounding_of(false) : of_mean) {}

void Design::standardize(const Rounding& rounding, const Vec& pivot, const Vec& rest,
                         const Vec& variance) {
  const auto& [origin, is_shifted, of_mean, of_origin] = rounding;
  mean.assign(n_features + 1, 0);
  factor.assign(n_features + 1, 1);
  center_.assign(n_features + 1, 0);
  is_constant.assign(n_features + 1, 0);
  center_[n_features] = -1;
  for (Index j = 0; j < n_features; ++j) {
    mean[j] = (pivot[j] - (is_shifted ? 0 : origin[j])) + rest[j];
    const double noise = of_origin * std::abs(origin[j]) + of_mean * std::abs(mean[j]);
    is_constant[j] = variance[j] <= square(noise) ? 1 : 0;
    if (is_constant[j] == 0) {
      factor[j] = 1 / std::sqrt(variance[j]);
    } else if (!is_centered && mean[j] != 0) {
      factor[j] = 1 / std::abs(mean[j]);
    }
    if (is_centered) center_[j] = (pivot[j] - shift_[j]) + rest[j];
    is_valid = is_valid && std::isfinite(mean[j] + variance[j] + factor[j]);
  }
}

double Design::whole_pass_cost() const {
  return pass_costs_.empty() ? real(n_rows * n_features)
                             : simd().sum(pass_costs_.data(), n_features);
}

Index Design::count_without_intercept(const Indices& features) const {
  return length(features) - (!features.empty() && features.back() == n_features ? 1 : 0);
}

void Design::mirror(double* matrix, Index order) {
  constexpr Index kBand = 8;  // a cache line
  for (Index first = 0; first < order; first += kBand) {
    for (Index i = first; i < order; ++i) {
      for (Index j = first; j < std::min(first + kBand, i); ++j) {
        matrix[i * order + j] = matrix[j * order + i];
      }
    }
  }
}

Vec Design::totals_of(const Vectors& vectors) const {
  Vec totals;
  for (const double* v : vectors) totals.push_back(simd().sum(v, n_rows));
  return totals;
}

void Design::center_and_scale(const Indices& features, const Vec& totals, Vec& products) const {
  const Index m = length(totals);
  for_each_product(length(features), m, [&](Index f, Index v) {
    const Index j = features[f];
    products[f * m + v] = (products[f * m + v] - center_[j] * totals[v]) * factor[j];
  });
}

Vec Design::correlate(const Indices& features, const Vectors& vectors) const {
  Vec out(features.size() * vectors.size());
  raw_correlate(features.data(), count_without_intercept(features), vectors, out.data());
  center_and_scale(features, totals_of(vectors), out);
  return out;
}

void Design::begin_pass(Index n_slabs, std::function<void(Index)> read) {
  if (n_slabs == 1) return read(0);
  read_ = std::move(read);
  n_slabs_ = n_slabs;
  n_slabs_read_ = 0;
}

void Design::read_slab() {
  if (n_slabs_left() > 0) read_(n_slabs_read_++);
}

void Design::finish_pass() {
  while (n_slabs_left() > 0) read_slab();
}

Vectors Design::by_class(const Buffer& rows) const {
  Vectors all;
  for (Index i = 0; i < length(rows); i += n_rows) all.push_back(&rows[i]);
  return all;
}

Vectors Design::vectors_of(const Scan& scan) const {
  Vectors all;
  for (const Buffer& rows : scan.rows) {
    for (const double* vector : by_class(rows)) all.push_back(vector);
  }
  return all;
}

void Design::begin_scan(Scan& scan) {
  scan.totals = totals_of(vectors_of(scan));
  scan.values.assign(scan.features.size() * scan.totals.size(), 0);
  begin_raw_scan(scan);
}

void Design::begin_raw_scan(Scan& scan) {
  begin_pass(1, [this, &scan](Index) {
    raw_correlate(scan.features.data(), count_without_intercept(scan.features), vectors_of(scan),
                  scan.values.data());
  });
}

void Design::end_scan(Scan& scan) {
  finish_pass();
  center_and_scale(scan.features, scan.totals, scan.values);
}

void Design::predict(const Indices& features, Vec coef, const Outputs& out) const {
  const Index m = length(out);
  for (Index v = 0; v < m; ++v) {
    double level = 0;
    for (Index f = 0; f < length(features); ++f) {
      coef[f * m + v] *= factor[features[f]];
      level -= center_[features[f]] * coef[f * m + v];
    }
    std::fill_n(out[v], n_rows, level);
  }
  raw_predict(features.data(), count_without_intercept(features), coef.data(), out);
}

Buffer Design::predict(const Indices& features, Vec coef, Index m) const {
  Buffer rows(m * n_rows);
  Outputs out;
  for (Index v = 0; v < m; ++v) out.push_back(&rows[v * n_rows]);
  predict(features, std::move(coef), out);
  return rows;
}

const Buffer& Design::gram(const double* w) {
  const std::scoped_lock lock(mutex_);
  if (gram_.empty()) {
    const Indices all = indices_below(n_features + 1);
    gram_ = cross(all, all, w);
  }
  return gram_;
}

}  // namespace mistjax
