// The standardized matrix Z = (X − center)·factor, with a last column of ones for the intercept.
// X stays as it is: centring and scaling happen inside the products.
#pragma once

#include <memory>
#include <mutex>

#include "design/matrix.h"
#include "interface/arguments.h"
#include "policy.h"
#include "support/base.h"
#include "support/workers.h"

namespace mistjax {

using Vectors = List<const double*>;  // each with an entry for every row
using Outputs = List<double*>;

// One column: z = (values − center)·factor. `rows` is null if it has a value in every row.
struct Column {
  const std::int32_t* rows;
  const double* values;  // null if they must be converted from `line`
  Index count;
  double center;
  double factor;
  Line line{};

  // These three see the values alone.
  double dot(const double* v) const;
  double weighted_dot(const double* w, const double* v) const;
  void weighted_add(double t, const double* w, double* v) const;
  // Σ w z², given Σ w and dot(w).
  double squares(const double* w, double total, double overlap) const;
};

// The products of many features with the gradients in η of a few points.
struct Scan {
  bool is_exact() const { return errors == nullptr; }

  Indices features;  // which rise
  std::vector<Buffer> rows;
  bool may_estimate = false;

  Vec values;  // as from `correlate`
  Vec totals;  // of the vectors
  // Feature j's estimate for vector v may be off by errors[j]·sizes[v] + norms[j]·noises[v].
  const double* errors = nullptr;  // of its entries,
  const double* norms = nullptr;   // and their root mean square
  Vec sizes;                       // as in `Rounded`
  Vec noises;
};

class Design {
 public:
  static std::unique_ptr<Design> open(const Arguments& arguments, const Workers& workers);
  virtual ~Design() = default;

  // Opening and `begin_scan` each begin a pass over X. If X is large, the caller may read it a slab
  // at a time, in step with other fits. Whoever needs the result reads what is left.
  Index n_slabs_left() const { return n_slabs_ - n_slabs_read_; }
  void read_slab();
  void finish_pass();
  void begin_scan(Scan& scan);  // which must stay in place until its end
  void end_scan(Scan& scan);
  virtual bool is_large() const { return false; }
  virtual bool is_sparse() const { return false; }

  Vectors by_class(const Buffer& rows) const;
  Vectors vectors_of(const Scan& scan) const;  // point by point, and class by class

  // In these two, `features` rise, and entry f·m + v belongs to features[f] and vector v of m.
  Vec correlate(const Indices& features, const Vectors& vectors) const;  // Zᵀv
  void predict(const Indices& features, Vec coef, const Outputs& out) const;
  Buffer predict(const Indices& features, Vec coef, Index m) const;  // one after the other
  // Σ w zₐ z_b, at b·|A| + a. Both lists rise. If `a` and `b` are one object, w must not be
  // negative.
  virtual Buffer cross(const Indices& a, const Indices& b, const double* w) const = 0;
  // `cross` of all columns, under weights that are the same for every fit of this design.
  const Buffer& gram(const double* w);

  // After this, several threads may use it at once. X must not be large.
  virtual void share() {}
  // Says which columns will be read again and again.
  virtual void expect(const Indices& /*features*/) {}
  // Valid until the next call of either.
  virtual std::vector<Column> columns(const Indices& features) = 0;
  // XLA may have moved X since the last call.
  virtual void find_at(const Array& /*x*/) {}

  // Says how many scans may follow, and returns what one costs, as a share of an exact one.
  virtual double prepare_scans(Index /*count*/) { return 1; }
  // What a column adds to a pass, and to `cross` with `n_others`, in dense entries read.
  double pass_cost(Index feature) const {
    return pass_costs_.empty() ? real(n_rows) : pass_costs_[feature];
  }
  virtual double cross_cost(Index feature, Index n_others) const = 0;
  double whole_pass_cost() const;  // without the intercept
  double gram_cost() const {
    return cross_cost(0, n_features / 2) / pass_cost(0) * whole_pass_cost();
  }

  Index n_rows;
  Index n_features;  // which is also the intercept's index
  bool is_centered;
  bool is_valid = true;
  const Workers& workers;
  mutable Policy policy;
  double memory;  // bytes that a fit may take; inf if they are not known
  Vec weights;    // summing to 1
  Vec mean;       // less the caller's origin
  Vec factor;
  Vec is_constant;

 protected:
  Design(const Arguments& arguments, const Workers& threads);

  // `read(s)` is called for each slab in turn.
  void begin_pass(Index n_slabs, std::function<void(Index)> read);
  // Begins a pass that leaves the products with X − shift in `values`.
  virtual void begin_raw_scan(Scan& scan);
  Index count_without_intercept(const Indices& features) const;
  static void mirror(double* matrix, Index order);  // its lower triangle

  // Products with X − shift, on the first `count` features.
  virtual void raw_correlate(const Index* features, Index count, const Vectors& vectors,
                             double* out) const = 0;
  virtual void raw_predict(const Index* features, Index count, const double* coef,
                           const Outputs& out) const = 0;
  // What the caller has done to X, and so how much of a column's spread may be rounding.
  struct Rounding {
    explicit Rounding(const Arguments& arguments);

    Vec origin;
    bool is_shifted;
    double of_mean;
    double of_origin;
  };
  // Whether products would lose digits unless a column's mean is taken from it first.
  static bool is_far(double mean, double variance) {
    constexpr double kMildMean = 4;  // standard deviations
    return square(mean / kMildMean) > variance;
  }
  // Sets the scaling from each column's mean, which is pivot + rest, and variance.
  void standardize(const Rounding& rounding, const Vec& pivot, const Vec& rest,
                   const Vec& variance);

  Vec shift_;   // taken from X as it is read, where a large mean would cost digits
  Vec center_;  // the rest of the mean

  Vec pass_costs_;  // empty if every column is full
  // For what is made when it is first needed. A sparse Gram matrix sorts the rows while it holds
  // it.
  mutable std::recursive_mutex mutex_;

 private:
  Vec totals_of(const Vectors& vectors) const;
  void center_and_scale(const Indices& features, const Vec& totals, Vec& products) const;

  Buffer gram_;
  std::function<void(Index)> read_;
  Index n_slabs_ = 0;
  Index n_slabs_read_ = 0;
};

std::unique_ptr<Design> open_dense(const Arguments& arguments, const Workers& workers);
std::unique_ptr<Design> open_sparse(const Arguments& arguments, const Workers& workers);

}  // namespace mistjax
