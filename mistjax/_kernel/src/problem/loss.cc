#include "problem/loss.h"

#include <utility>

#include "linalg/simd.h"

namespace mistjax {

namespace {

double sum_of(const Array& terms) {
  const Index count = terms.size;
  if (terms.dtype == Dtype::kFloat64)
    return simd().sum(static_cast<const double*>(terms.data), count);
  double run[kRun];
  double total = 0;
  for (Index i = 0; i < count; i += kRun) {
    terms.read(i, std::min(kRun, count - i), run);
    total += simd().sum(run, std::min(kRun, count - i));
  }
  return total;
}

}  // namespace

Loss::Loss(const Arguments& arguments, const Problem& problem)
    : problem_(problem),
      n_(problem.design.n_rows),
      n_padded_(arguments.setting("n_padded")),
      n_classes_(problem.n_classes) {
  require(n_padded_ >= n_, "η has too few rows");
  if (!arguments.has("offset")) return;
  const Index width = arguments.setting("n_offsets");
  require(width == 1 || width == n_classes_, "offset must have one column, or one for each class");
  const Vec by_row = arguments.array("offset").to_vec();
  offset_.resize(n_ * n_classes_);
  for (Index k = 0; k < n_classes_; ++k) {
    for (Index i = 0; i < n_; ++i) offset_[k * n_ + i] = by_row[i * width + k % width];
  }
}

void Loss::require_rows(std::string_view name, const Array& array) const {
  array.require_shape(name, {n_classes_, n_padded_});
}

Indices Loss::gather_nonzeros(const Point& point, Vec& coef) const {
  Indices features;
  features.reserve(problem_.working.features.size());
  for (const Index j : problem_.working.features) {
    const double* own = &point.coef[j * n_classes_];
    if (std::any_of(own, own + n_classes_, [](double x) { return x != 0; })) features.push_back(j);
  }
  coef.resize(length(features) * n_classes_);
  for_each_product(length(features), n_classes_, [&](Index f, Index k) {
    coef[f * n_classes_ + k] = point.coef[features[f] * n_classes_ + k];
  });
  return features;
}

void Loss::predict(const Point& point, double* out, Index stride) const {
  Outputs outputs;
  for (Index k = 0; k < n_classes_; ++k) outputs.push_back(out + k * stride);
  Vec coef;
  const Indices features = gather_nonzeros(point, coef);
  problem_.design.predict(features, std::move(coef), outputs);
}

void Loss::write_predictor(Point& point, const Array& out) {
  require_rows("eta", out);
  const bool is_in_place = out.dtype == Dtype::kFloat64;
  if (!is_in_place) eta_.resize(out.size);
  double* const all = is_in_place ? static_cast<double*>(out.data) : eta_.data();
  predict(point, all, n_padded_);

  double largest = 0;
  for (Index k = 0; k < n_classes_; ++k) {
    double* eta = all + k * n_padded_;
    if (problem_.predictor_unit > 0)
      largest = std::max(largest, simd().largest(problem_.design.weights.data(), eta, n_));
    if (!offset_.empty()) simd().add(1, &offset_[k * n_], eta, n_);
    std::fill(eta + n_, eta + n_padded_, eta[n_ - 1]);
  }
  point.max_eta = problem_.in_predictor_units(largest);
  if (!is_in_place) out.write(0, out.size, all);
}

void Loss::read(const schema::Evaluation& evaluation, Point& point) {
  evaluation.terms.require_shape("terms", {evaluation.terms.size});
  require_rows("gradient", evaluation.gradient);
  require_rows("curvature", evaluation.curvature);
  if (evaluation.coupling.size > 0) require_rows("coupling", evaluation.coupling);
  const bool is_known = curvature_ != nullptr;
  if (is_known) point.curvature = curvature_;
  if (!is_known && point.curvature.use_count() != 1)
    point.curvature = std::make_shared<RowCurvature>();

  const auto read_rows = [&](const Array& from, Buffer& to) {
    to.resize(from.size > 0 ? n_ * n_classes_ : 0);
    for (Index k = 0; k < n_classes_ && from.size > 0; ++k)
      from.read(k * n_padded_, n_, &to[k * n_]);
  };
  problem_.design.workers.run(2, 6 * real(evaluation.gradient.size), [&](Index task) {
    if (task == 0) {
      point.loss = sum_of(evaluation.terms);
      read_rows(evaluation.gradient, point.rows);
      if (problem_.stopping.is_narrow && evaluation.coupling.size > 0) balance(point.rows);
    } else if (!is_known) {
      read_rows(evaluation.curvature, point.curvature->diagonal);
      read_rows(evaluation.coupling, point.curvature->coupling);
      for (double& entry : point.curvature->diagonal) entry = entry > 0 ? entry : 0;
    }
  });
  if (problem_.is_quadratic) curvature_ = point.curvature;
  take_gradient(point);
}

// Coupled classes ignore a common shift, but rounding leaves a force along it that nothing resists.
void Loss::balance(Buffer& rows) const {
  for (Index i = 0; i < n_; ++i) {
    double mean = 0;
    for (Index k = 0; k < n_classes_; ++k) mean += rows[k * n_ + i] / real(n_classes_);
    for (Index k = 0; k < n_classes_; ++k) rows[k * n_ + i] -= mean;
  }
}

void Loss::take_gradient(Point& point) const {
  const Indices& features = problem_.working.features;
  const Vec products = problem_.design.correlate(features, problem_.design.by_class(point.rows));
  problem_.put_gradient(features, products.data(), n_classes_, point);
}

void Loss::expand_about(Point& point) {
  const Buffer& w = curvature_->diagonal;
  const Index size = length(w);
  inverse_curvature_.resize(size);
  for (Index i = 0; i < size; ++i) inverse_curvature_[i] = w[i] > 0 ? 1 / w[i] : 0;
  const auto excess_of = [&](const Buffer& rows) {
    return simd().weighted_dot(inverse_curvature_.data(), rows.data(), rows.data(), size) / 2;
  };
  // The rounding of JAX's sum would swamp the deviance of a close fit.
  const double excess = excess_of(point.rows);
  const double perfect = problem_.stopping.perfect_loss;
  const bool is_perfect =
      std::abs(point.loss - excess - perfect) <= 1e3 * problem_.stopping.epsilon() * excess;
  least_loss_ = is_perfect ? perfect : point.loss - excess;
  point.loss = least_loss_ + excess;

  rows_at_zero_ = point.rows;
  for (Index k = 0; k < n_classes_; ++k) {
    const double intercept = point.coef[problem_.design.n_features * n_classes_ + k];
    simd().add(-intercept, &w[k * n_], &rows_at_zero_[k * n_], n_);
  }
  loss_at_zero_ = least_loss_ + excess_of(rows_at_zero_);
}

const Buffer& Loss::gram(const Point& point) {
  const Buffer& matrix = problem_.design.gram(curvature_->diagonal.data());
  const Index order = problem_.design.n_features + 1;
  gradient_at_zero_ = point.gradient;
  for (const Index c : problem_.working.coordinates) {
    const double* column = &matrix[problem_.feature_of(c) * order];
    for (Index j = 0; j < order && point.coef[c] != 0; ++j)
      gradient_at_zero_[j * n_classes_ + c % n_classes_] -= point.coef[c] * column[j];
  }
  return matrix;
}

void Loss::evaluate(Point& point) {
  point.curvature = curvature_;
  if (problem_.gram != nullptr) return evaluate_by_gram(point);
  const Index size = n_ * n_classes_;
  eta_.resize(size);
  predict(point, eta_.data(), n_);
  point.rows = rows_at_zero_;
  double* rows = point.rows.data();
  simd().weighted_add(1, curvature_->diagonal.data(), eta_.data(), rows, size);
  point.loss = least_loss_ + simd().weighted_dot(inverse_curvature_.data(), rows, rows, size) / 2;
  take_gradient(point);
}

void Loss::evaluate_by_gram(Point& point) const {
  const Index order = problem_.design.n_features + 1;
  Vectors columns;
  Vec coef;
  const Indices features = gather_nonzeros(point, coef);
  columns.reserve(features.size());
  for (const Index j : features) columns.push_back(&(*problem_.gram)[j * order]);
  // Each task has some columns, and sums of its own.
  const double cost = real(length(columns) * order);
  const Index n_tasks = cost >= Workers::kWorthSharing ? 4 : 1;
  const Index size = order * n_classes_;
  Buffer images(n_tasks * size, 0.0);
  problem_.design.workers.run(n_tasks, cost, [&](Index task) {
    Outputs outputs;
    for (Index k = 0; k < n_classes_; ++k) outputs.push_back(&images[task * size + k * order]);
    const Index end = length(columns) * (task + 1) / n_tasks;
    for (Index f = length(columns) * task / n_tasks; f < end; f += Simd::kStreams) {
      simd().combine(&columns[f], std::min(Simd::kStreams, end - f), &coef[f * n_classes_],
                     outputs.data(), n_classes_, order);
    }
  });
  for (Index task = 1; task < n_tasks; ++task)
    simd().add(1, &images[task * size], images.data(), size);
  double rise = 0;
  for (const Index j : problem_.working.features) {
    for (Index k = 0; k < n_classes_; ++k) {
      const Index c = j * n_classes_ + k;
      point.gradient[c] = gradient_at_zero_[c] + images[k * order + j];
      rise += point.coef[c] * (gradient_at_zero_[c] + point.gradient[c]) / 2;
    }
  }
  point.loss = worse(loss_at_zero_ + rise, least_loss_);
}

}  // namespace mistjax
