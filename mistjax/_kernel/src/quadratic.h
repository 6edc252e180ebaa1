// dᵀHd/2 on some coordinates, for methods that move a few at a time.
//
// An image stands for Hd. It is linear in d, and the caller keeps it.
#pragma once

#include "hessian.h"

namespace mistjax {

class Quadratic {
 public:
  virtual ~Quadratic() = default;

  // `a` is a place among the coordinates.
  virtual double response(Index a, const Vec& image) const = 0;  // (Hd)ₐ
  virtual void move(Index a, double step, Vec& image) const = 0;
  virtual double energy(const Vec& d, const Vec& image) const = 0;  // dᵀHd

  Vec diagonal;
  Index image_size = 0;
};

std::unique_ptr<Quadratic> by_matrix(Hessian& hessian, const Indices& coordinates);
// Through the columns of X, which costs little where they are sparse or short.
std::unique_ptr<Quadratic> by_columns(const Problem& problem, const RowCurvature& curvature,
                                      const Indices& coordinates);

}  // namespace mistjax
