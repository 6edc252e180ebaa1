// The loss, as the kernel meets it: η goes out to JAX, and derivatives in η come back.
#pragma once

#include "arguments.h"
#include "problem.h"

namespace mistjax {

// Arrays of rows are (lanes, classes, padded rows). The last two of each are for a user's penalty.
struct Request {
  Array eta;
  Array center;  // the η about which a one-step fit expands the loss
  Array sizes;
  Array levels;
};

struct Evaluation {
  Array terms;  // which add up to each lane's loss
  Array gradient;
  Array curvature;
  Array coupling;
  Array values;
  Array slopes;
};

using Points = List<Point*>;  // one for each lane; null where it is idle

class Loss {
 public:
  Loss(const Arguments& arguments, const Problem& problem);

  void require_rows(std::string_view name, const Array& array) const;  // of η's shape
  // Padded rows repeat the last.
  void write_predictors(const Points& points, const Array& out);
  void read(const Evaluation& evaluation, const Points& points);

  // A quadratic loss is known everywhere from one evaluation, here of an intercept alone.
  void expand_about(Point& point);
  bool is_expanded() const { return !rows_at_zero_.empty(); }
  void evaluate(const Points& points);
  const Buffer& gram();

  const Buffer& offset() const { return offset_; }

 private:
  void take_gradients(const Points& points) const;  // on the working set
  void balance(Buffer& rows) const;
  // The features with a nonzero at some point. `coef` gets their values, for `Design::predict`.
  Indices gather_nonzeros(const Points& points, Vec& coef) const;
  void predict(const Points& points, const Outputs& out) const;
  void evaluate_by_gram(Point& point) const;

  const Problem& problem_;
  Index n_;
  Index n_padded_;
  Index n_classes_;
  Index n_lanes_;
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
