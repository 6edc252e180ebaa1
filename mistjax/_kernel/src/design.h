// The standardized matrix Z = (X − center)·factor, with a last column of ones for the intercept.
// X stays as it is: centring and scaling happen inside the products.
#pragma once

#include <memory>

#include "arguments.h"
#include "base.h"
#include "workers.h"

namespace mistjax {

using Vectors = std::vector<const double*>;  // each with an entry for every row
using Outputs = std::vector<double*>;

// One column: z = (values − center)·factor. `rows` is null if it has a value in every row.
struct Column {
  const std::int32_t* rows;
  const double* values;
  Index count;
  double center;
  double factor;

  // These three see the values alone.
  double dot(const double* v) const;
  double weighted_dot(const double* w, const double* v) const;
  void weighted_add(double t, const double* w, double* v) const;
  // Σ w z², given Σ w and dot(w).
  double squares(const double* w, double total, double overlap) const;
};

class Design {
 public:
  static std::unique_ptr<Design> open(const Arguments& arguments, const Workers& workers);
  virtual ~Design() = default;

  // In these two, `features` rise, and entry f·m + v belongs to features[f] and vector v of m.
  Vec correlate(const Indices& features, const Vectors& vectors) const;  // Zᵀv
  void predict(const Indices& features, Vec coef, const Outputs& out) const;
  // Σ w zₐ z_b, at b·|A| + a. If `a` and `b` are one object, w must not be negative.
  virtual Buffer cross(const Indices& a, const Indices& b, const double* w) const = 0;
  // `cross` of all columns, under weights that are the same for every fit of this design.
  const Buffer& gram(const double* w);

  // Says which columns will be read again and again.
  virtual void expect(const Indices& /*features*/) {}
  // Valid until the next call of either.
  virtual std::vector<Column> columns(const Indices& features) = 0;
  // XLA may have moved X since the last call.
  virtual void find_at(const Array& /*x*/) {}

  // What a column adds to a pass, and to `cross` with `n_others`, in dense entries read.
  virtual double pass_cost(Index feature) const = 0;
  virtual double cross_cost(Index feature, Index n_others) const = 0;

  Index n_rows;
  Index n_features;  // which is also the intercept's index
  bool is_centered;
  bool is_valid = true;
  const Workers& workers;
  Vec weights;       // summing to 1
  double n_obs = 0;  // their sum as given, or the rows that have any if that is more
  Vec mean;          // less the caller's origin
  Vec factor;
  std::vector<char> is_constant;

 protected:
  Design(const Arguments& arguments, const Workers& threads);

  // Products with X − shift, on the first `count` features.
  virtual void raw_correlate(const Index* features, Index count, const Vectors& vectors,
                             double* out) const = 0;
  virtual void raw_predict(const Index* features, Index count, const double* coef,
                           const Outputs& out) const = 0;
  // Sets the scaling from each column's mean, which is pivot + rest, and variance.
  void standardize(const Arguments& arguments, const Vec& pivot, const Vec& rest,
                   const Vec& variance);

  Vec shift_;   // taken from X as it is read, where a large mean would cost digits
  Vec center_;  // the rest of the mean

 private:
  Index count_without_intercept(const Indices& features) const;

  Buffer gram_;
};

std::unique_ptr<Design> open_dense(const Arguments& arguments, const Workers& workers);
std::unique_ptr<Design> open_sparse(const Arguments& arguments, const Workers& workers);

double sum(const double* x, Index n);

}  // namespace mistjax
