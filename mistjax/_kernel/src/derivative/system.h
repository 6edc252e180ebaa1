// The linear system behind a derivative at one λ: the objective's Hessian on the support.
#pragma once

#include "interface/arguments.h"
#include "support/base.h"

namespace mistjax {

// Every vector has an entry for each of `coordinates`.
struct System {
  // The penalty's Hessian is a diagonal, plus bend·uuᵀ within each group.
  double penalty_entry(Index a, Index b) const {
    const double own = a == b ? diagonal[a] : 0;
    return groups.empty() || groups[a] != groups[b] ? own : own + bend[a] * u[a] * u[b];
  }
  void add_penalty_product(const Vec& v, Vec& out) const;
  Index size() const { return length(coordinates); }

  Indices coordinates;  // which rise
  Vec right;
  Vec diagonal;
  Indices groups;  // numbered as one of their members; empty without any
  Vec u;
  Vec bend;

  // The solution at which it is taken, by feature and class:
  Indices features;
  Vec coef;
};

// The features that these coordinates belong to. Both rise.
Indices by_feature(Indices coordinates, Index n_classes);

// One for each λ. One whose right-hand side is 0 has no coordinates.
std::vector<System> read_systems(const Arguments& arguments);

}  // namespace mistjax
