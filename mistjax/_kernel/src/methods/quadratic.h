// dᵀHd/2 on some coordinates, for methods that move a few at a time.
//
// An image stands for Hd. It is linear in d, and the caller keeps it.
#pragma once

#include "methods/hessian.h"

namespace mistjax {

// What the update of a coordinate by itself reads, side by side.
struct Single {
  // The paper's update, with the step that is exact for one coordinate.
  double threshold(double old, double response) const {
    const double value = soft_threshold(pull + own * old - response, tau) * inverse;
    return std::min(std::max(value, lower), upper);
  }

  double pull;  // the part of its gradient that no move changes
  double own;   // its entry of H
  double tau;
  double curvature;
  double inverse;
  double lower;
  double upper;
};

class Quadratic {
 public:
  virtual ~Quadratic() = default;

  // `a` is a place among the coordinates.
  virtual double response(Index a, const Vec& image) const = 0;  // (Hd)ₐ
  virtual void move(Index a, double step, Vec& image) const = 0;
  virtual double energy(const Vec& d, const Vec& image) const = 0;  // dᵀHd
  // Updates one coordinate, and returns the force that this relieved.
  double threshold(Index a, const Single& single, double& value, Vec& image) const;

  // For `count` neighbours, from `first` on.
  virtual void respond_some(Index first, Index count, const Vec& image, double* out) const;
  virtual void move_some(Index first, Index count, const double* steps, Vec& image) const;
  // For all coordinates.
  virtual void respond_all(const Vec& image, Vec& out) const;
  virtual void move_all(const Vec& steps, Vec& image) const;
  // Thresholds each in turn. Returns the largest force that it relieved.
  virtual double sweep(const std::vector<Single>& singles, Vec& values, Vec& image) const;

  Vec diagonal;
  Index image_size = 0;
};

std::unique_ptr<Quadratic> by_matrix(Hessian& hessian, const Indices& coordinates);
// Through the columns of X, which costs little where they are sparse or short.
std::unique_ptr<Quadratic> by_columns(const Problem& problem, const RowCurvature& curvature,
                                      const Indices& coordinates);

}  // namespace mistjax
