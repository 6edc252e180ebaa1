// Zᵀ(∇²η)Z at one point, stored for the coordinates that have been asked for.
#pragma once

#include "problem/problem.h"

namespace mistjax {

class Hessian {
 public:
  explicit Hessian(const Predictor& predictor) : predictor_(predictor) {}

  // Forgets every entry. Later ones are taken at this curvature.
  void reset(std::shared_ptr<const RowCurvature> curvature);
  void include(const Indices& coordinates);

  // Forgets every entry, and takes those among `coordinates`, which rise, from `matrix`. They
  // count as independent of any that are included later, which keeps the whole positive.
  void assign(std::shared_ptr<const RowCurvature> curvature, const Indices& coordinates,
              const Buffer& matrix);

  bool is_assigned() const { return n_assigned_ > 0; }
  bool is_gram() const { return predictor_.gram != nullptr && predictor_.n_classes == 1; }
  bool is_empty() const { return curvature_ == nullptr; }
  bool is_taken_at(const Point& point) const { return curvature_ == point.curvature; }
  Index size() const { return length(members_); }
  Index slot(Index c) const { return slots_[c]; }  // −1 if it is not included
  // By slot.
  const double* column(Index c) const { return entries_ + slots_[c] * stride_; }
  double diagonal(Index c) const { return column(c)[slots_[c]]; }
  // For `is_gram`: adds H(to − from) to `image`, and makes `from` equal. They differ only in
  // `some`.
  void add_image(const Indices& some, const Vec& to, Vec& from, Vec& image) const;
  Vec times(const Indices& coordinates, const Vec& v) const;  // among these

 private:
  void make_room(Index order);
  // The entries between `a`, of one class, and `b`, of one class.
  void fill(const Indices& a, const Indices& b);

  const Predictor& predictor_;
  std::shared_ptr<const RowCurvature> curvature_;
  Indices members_;  // which rise
  Indices slots_;
  Index n_assigned_ = 0;  // the first slots
  Buffer storage_;
  const double* entries_ = nullptr;  // `storage_`, or the Gram matrix itself
  Index stride_ = 0;
};

// Each row's Hessian between classes k and m, in `scratch` if it must be computed; null if it is 0.
const double* between_classes(const RowCurvature& curvature, Index k, Index m, Index n_rows,
                              Buffer& scratch);

}  // namespace mistjax
