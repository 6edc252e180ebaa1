#include "methods/row_space.h"

#include "linalg/simd.h"

namespace mistjax {
namespace {

// Ridge over the Hessian's trace. The identity subtracts, and would lose too many digits below it.
constexpr double kLeastRidge = 1e-11;
constexpr Index kBlock = 256;  // columns in each product of matrices

// z, as a vector of its own.
Vec column_of(const Design& design, Index j) {
  Vec z(design.n_rows);
  design.predict({j}, {1}, {z.data()});
  return z;
}

}  // namespace

RowSpace::RowSpace(const Problem& problem)
    : problem_(problem),
      pairs_(problem),
      of_rows_(0, problem.design.workers),
      of_free_(least_shift(problem), problem.design.workers) {
  const Regularizer& regularizer = *problem.regularizer;
  const Design& design = problem.design;
  const Indices& all = regularizer.all.coordinates;
  const bool may_suit = problem.n_classes == 1 && regularizer.is_elementwise &&
                        !regularizer.has_bounds && !design.is_sparse();
  if (!may_suit ||
      std::any_of(all.begin(), all.end(), [&](Index c) { return regularizer.weight[c] > 0; }))
    return;
  for (Index a = 0; a < length(all); ++a) {
    if (regularizer.ridge[all[a]] == 0) {
      free_.push_back(a);
    } else {
      least_ridge_ = std::min(least_ridge_, regularizer.ridge[all[a]]);
    }
  }
}

bool RowSpace::suits(double lam) const {
  const Index order = length(problem_.regularizer->all.coordinates);
  return std::isfinite(least_ridge_) && length(problem_.working.coordinates) == order &&
         lam * least_ridge_ > kLeastRidge * problem_.stopping.curvature * real(order) &&
         problem_.design.policy.row_space(problem_.design.n_rows, order, length(free_));
}

void RowSpace::multiply_rows() {
  const Index n = problem_.design.n_rows;
  const Indices& all = problem_.working.coordinates;
  products_.assign(n * n, 0);
  Buffer block(n * (kBlock + 8));
  for (Index first = 0; first < length(all); first += kBlock) {
    problem_.design.workers.stop_if_cancelled();
    const Index count = std::min(kBlock, length(all) - first);
    for (Index f = 0; f < count; ++f) {
      const double ridge = problem_.regularizer->ridge[all[first + f]];
      const double scale = ridge > 0 ? 1 / std::sqrt(ridge) : 0;
      const Vec z = column_of(problem_.design, all[first + f]);
      for (Index i = 0; i < n; ++i) block[i * (kBlock + 8) + f] = scale * z[i];
    }
    add_gram(n, count, 1, {block.data(), kBlock + 8}, {products_.data(), n});
  }
}

void RowSpace::factorize(const Surrogate& surrogate) {
  const Index n = problem_.design.n_rows;
  const Indices& all = problem_.working.coordinates;
  // Damping is taken as more ridge.
  const double inverse = 1 / (2 * surrogate.lam + surrogate.damping / least_ridge_);
  inverses_.clear();
  for (const Index c : all) {
    const double ridge = problem_.regularizer->ridge[c];
    inverses_.push_back(ridge > 0 ? inverse / ridge : 0);
  }
  roots_.clear();
  for (const double w : surrogate.point.curvature->diagonal) roots_.push_back(std::sqrt(w));

  Buffer matrix(n * n);
  for (Index j = 0; j < n; ++j) {
    double* column = &matrix[j * n + j];
    simd().standardize(&products_[j * n + j], 0, inverse * roots_[j], &roots_[j], column, n - j);
    *column += 1;
  }
  of_rows_.clear();
  of_rows_.append(std::move(matrix), Vec(n, 1));

  const Index m = length(free_);
  Buffer among_free(m * m);
  Vec scales(m);
  images_.clear();
  for (Index k = 0; k < m; ++k) {
    Vec column = column_of(problem_.design, all[free_[k]]);
    for (Index i = 0; i < n; ++i) column[i] *= roots_[i];
    of_rows_.solve(images_.emplace_back(column), 0);
    for (Index j = 0; j <= k; ++j)
      among_free[j * m + k] = simd().dot(images_[j].data(), column.data(), n);
    scales[k] = with_least_curvature(problem_, among_free[k * m + k]);
    among_free[k * m + k] += surrogate.damping;
  }
  of_free_.clear();
  of_free_.append(std::move(among_free), scales);
}

// First for u = B·step, from which the step follows.
void RowSpace::solve(Vec& x, double noise) {
  const Design& design = problem_.design;
  const Indices& all = problem_.working.coordinates;
  const Index n = design.n_rows;
  Vec spread = x;
  for (Index a = 0; a < length(x); ++a) spread[a] *= inverses_[a];
  Vec u(n);
  design.predict(all, std::move(spread), {u.data()});
  for (Index i = 0; i < n; ++i) u[i] *= roots_[i];

  Vec of_free(free_.size());
  for (Index k = 0; k < length(free_); ++k)
    of_free[k] = x[free_[k]] - simd().dot(images_[k].data(), u.data(), n);
  of_free_.solve(of_free, noise);
  of_rows_.solve(u, 0);
  for (Index k = 0; k < length(free_); ++k) simd().add(of_free[k], images_[k].data(), u.data(), n);

  for (Index i = 0; i < n; ++i) u[i] *= roots_[i];
  const Vec met = design.correlate(all, {u.data()});
  for (Index a = 0; a < length(x); ++a) x[a] = (x[a] - met[a]) * inverses_[a];
  for (Index k = 0; k < length(free_); ++k) x[free_[k]] = of_free[k];
}

Proposal RowSpace::minimize(const Surrogate& surrogate, Vec& target) {
  const Regularizer& regularizer = *problem_.regularizer;
  const Indices& all = problem_.working.coordinates;
  const Point& point = surrogate.point;
  if (products_.empty()) multiply_rows();
  factorize(surrogate);

  Vec step(all.size());
  Vec ridges(all.size());
  for (Index a = 0; a < length(all); ++a) {
    ridges[a] = regularizer.ridge_curvature(all[a], surrogate.lam);
    step[a] = -point.gradient[all[a]] - ridges[a] * point.coef[all[a]];
  }
  pairs_.apply(
      all, [&](Vec& x, double noise) { solve(x, noise); },
      [&](const Vec& v, Vec& out) {
        simd().weighted_add(1, ridges.data(), v.data(), out.data(), length(v));
      },
      step);

  double longest = 0;
  for (Index a = 0; a < length(all); ++a) {
    target[all[a]] = point.coef[all[a]] + step[a];
    if (problem_.fits_intercept || !problem_.is_intercept(all[a]))
      longest = worse(longest, std::abs(step[a]));
  }
  return {longest};
}

void RowSpace::learn(const Point& before, const Point& after) {
  if (!problem_.is_rowwise) pairs_.learn(before, after, false);
}

}  // namespace mistjax
