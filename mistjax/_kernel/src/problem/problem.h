// What the M-step works on. Of the family it knows only what JAX evaluates, and these few traits.
#pragma once

#include <memory>

#include "design/design.h"
#include "problem/regularizer.h"
#include "problem/stopping.h"

namespace mistjax {

// The loss's Hessian in η, class by class: `diagonal`, and −cₖcₗ between two classes of a row.
// Unless the loss is a sum over rows, it is only a guide.
struct RowCurvature {
  Buffer diagonal;
  Buffer coupling;  // may be empty
};

// Coefficients, with what is known there. Only the working set's entries are kept up to date.
struct Point {
  Vec coef;
  Vec gradient;      // of the loss
  Vec slopes;        // of the penalty
  Vec column_bends;  // with `rescale`: the curvature along each column
  Buffer rows;       // the gradient in η
  std::shared_ptr<RowCurvature> curvature;
  double loss = 0;
  double penalty = 0;  // with ridge
  double max_eta = 0;  // the largest |Zβ|, in the family's unit
};

// η = Zβ, with a column of each for every class.
struct Predictor {
  Index n_coordinates() const { return (design.n_features + 1) * n_classes; }
  Index feature_of(Index c) const { return n_classes == 1 ? c : c / n_classes; }

  Design& design;
  Index n_classes;
  const Buffer* gram = nullptr;  // of all features, where least squares uses one
};

struct Problem : Predictor {
  std::shared_ptr<const Regularizer> regularizer;  // which the members of a batch may share
  Stopping stopping;
  Features working;  // the features that may be nonzero

  bool fits_intercept = true;  // a centred design without one has a loss that ignores a shift of η
  bool is_quadratic = false;
  bool is_rowwise = true;
  bool has_linear_tails = false;
  bool is_rescaled = false;
  bool is_one_step = false;
  // The change in η over which the loss's tail falls by a factor of e. It is inf if the family
  // names none, and 0 if the loss cannot fall for ever.
  double predictor_unit = 0;

  double in_predictor_units(double eta) const {
    return predictor_unit > 0 && predictor_unit < kInf ? eta / predictor_unit : eta;
  }
  bool is_intercept(Index c) const { return c >= design.n_features * n_classes; }
  // Feature f's products with the point's rows, one for each class, begin at products[f·stride].
  void put_gradient(const Indices& features, const double* products, Index stride,
                    Point& point) const {
    for_each_product(length(features), n_classes, [&](Index f, Index k) {
      point.gradient[features[f] * n_classes + k] = products[f * stride + k];
    });
    if (!fits_intercept) std::fill(point.gradient.end() - n_classes, point.gradient.end(), 0);
  }
  // The penalty is replaced by one tangent, and does not follow the coefficients.
  bool has_fixed_slopes() const { return is_rescaled || is_one_step; }
  bool has_moving_slopes() const { return regularizer->penalty.is_curved() && !has_fixed_slopes(); }
};

}  // namespace mistjax
