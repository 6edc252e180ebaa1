// The linear system behind a derivative at one λ: the objective's Hessian on the support.
#pragma once

#include "interface/arguments.h"
#include "methods/kept_factor.h"

namespace mistjax {

// Every vector has an entry for each of `coordinates`.
struct System {
  Index size() const { return length(coordinates); }

  Indices coordinates;  // which rise
  Vec right;            // in `unit`, so that its square neither vanishes nor overflows
  double unit = 0;
  PenaltyHessian penalty;

  // The solution at which it is taken, by feature and class:
  Indices features;
  Vec coef;
};

// The features that these coordinates belong to. Both rise.
Indices by_feature(Indices coordinates, Index n_classes);

// One for each λ. One whose right-hand side is 0 has no coordinates.
std::vector<System> read_systems(const Arguments& arguments);

}  // namespace mistjax
