// The loss, as the kernel meets it: η goes out to JAX, and derivatives in η come back.
#pragma once

#include "interface/arguments.h"
#include "interface/schema.h"
#include "problem/problem.h"

namespace mistjax {

class Loss {
 public:
  Loss(const Arguments& arguments, const Problem& problem);

  void require_rows(std::string_view name, const Array& array) const;  // of η's shape
  // Padded rows repeat the last.
  void write_predictor(Point& point, const Array& out);
  void read(const schema::Evaluation& evaluation, Point& point);

  // A quadratic loss is known everywhere from one evaluation, here of an intercept alone.
  void expand_about(Point& point);
  bool is_expanded() const { return !rows_at_zero_.empty(); }
  void evaluate(Point& point);
  const Buffer& gram(const Point& point);  // which has its gradient on all features

  const Buffer& offset() const { return offset_; }

 private:
  void take_gradient(Point& point) const;  // on the working set
  void balance(Buffer& rows) const;
  // The features with a nonzero. `coef` gets their values, for `Design::predict`.
  Indices gather_nonzeros(const Point& point, Vec& coef) const;
  // Zβ, with each class `stride` after the last.
  void predict(const Point& point, double* out, Index stride) const;
  void evaluate_by_gram(Point& point) const;

  const Problem& problem_;
  Index n_;
  Index n_padded_;
  Index n_classes_;
  Buffer offset_;  // by class; empty without one
  Buffer eta_;

  std::shared_ptr<RowCurvature> curvature_;
  Buffer inverse_curvature_;
  Buffer rows_at_zero_;
  Vec gradient_at_zero_;
  double loss_at_zero_ = 0;
  double least_loss_ = 0;
};

}  // namespace mistjax
