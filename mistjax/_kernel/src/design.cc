#include "design.h"

#include <numeric>

#include "simd.h"

namespace mistjax {
namespace {

// How far a few operations move a number. float32 has too few digits to allow it as many.
double rounding(bool is_narrow) {
  return is_narrow ? 2.0 * std::numeric_limits<float>::epsilon() : 16 * kEpsilon;
}

}  // namespace

double sum(const double* x, Index n) {
  double sums[8] = {};  // independent, so that the compiler can vectorize them
  Index i = 0;
  for (; i + 8 <= n; i += 8) {
    for (int k = 0; k < 8; ++k) sums[k] += x[i + k];
  }
  return std::accumulate(x + i, x + n, std::accumulate(sums, sums + 8, 0.0));
}

double Column::dot(const double* v) const {
  if (rows == nullptr) return simd().dot(values, v, count);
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
  if (rows == nullptr) return simd().weighted_dot(w, values, v, count);
  double total = 0;
  for (Index e = 0; e < count; ++e) total += values[e] * w[rows[e]] * v[rows[e]];
  return total;
}

void Column::weighted_add(double t, const double* w, double* v) const {
  if (rows == nullptr) return simd().weighted_add(t, w, values, v, count);
  for (Index e = 0; e < count; ++e) v[rows[e]] += t * values[e] * w[rows[e]];
}

double Column::squares(const double* w, double total, double overlap) const {
  double raw = 0;
  if (rows == nullptr) {
    raw = simd().weighted_dot(w, values, values, count);
  } else {
    for (Index e = 0; e < count; ++e) raw += w[rows[e]] * square(values[e]);
  }
  return std::max(raw + center * (center * total - 2 * overlap), 0.0) * square(factor);
}

std::unique_ptr<Design> Design::open(const Arguments& arguments, const Workers& workers) {
  return arguments.has("rows") ? open_sparse(arguments, workers) : open_dense(arguments, workers);
}

Design::Design(const Arguments& arguments, const Workers& threads)
    : n_rows(arguments.setting("n_rows")),
      n_features(arguments.setting("n_features")),
      is_centered(arguments.flag("is_centered")),
      workers(threads) {
  require(n_rows > 0 && n_features > 0, "X is empty");
  weights = arguments.array("weights").to_vec(n_rows);
  const double total = sum(weights.data(), n_rows);
  const auto n_counted =
      std::count_if(weights.begin(), weights.end(), [](double w) { return w > 0; });
  n_obs = std::max(total, real(n_counted));
  for (double& weight : weights) {
    weight /= total;
    is_valid = is_valid && weight >= 0;
  }
}

void Design::standardize(const Arguments& arguments, const Vec& pivot, const Vec& rest,
                         const Vec& variance) {
  const Vec origin = arguments.array("origin").to_vec(n_features);
  const bool is_shifted = arguments.flag("is_shifted");
  const double of_mean = rounding(arguments.flag("is_narrow"));
  const double of_origin = arguments.flag("is_narrowed") ? rounding(false) : of_mean;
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

Index Design::count_without_intercept(const Indices& features) const {
  return length(features) - (!features.empty() && features.back() == n_features ? 1 : 0);
}

Vec Design::correlate(const Indices& features, const Vectors& vectors) const {
  const Index m = length(vectors);
  Vec out(features.size() * m);
  raw_correlate(features.data(), count_without_intercept(features), vectors, out.data());
  Vec totals(m);
  for (Index v = 0; v < m; ++v) totals[v] = sum(vectors[v], n_rows);
  for (Index f = 0; f < length(features); ++f) {
    const Index j = features[f];
    for (Index v = 0; v < m; ++v) {
      out[f * m + v] = (out[f * m + v] - center_[j] * totals[v]) * factor[j];
    }
  }
  return out;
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

const Buffer& Design::gram(const double* w) {
  if (gram_.empty()) {
    Indices all(n_features + 1);
    std::iota(all.begin(), all.end(), 0);
    gram_ = cross(all, all, w);
  }
  return gram_;
}

}  // namespace mistjax
