// Everything in the objective but the loss: Σ p(‖unit·β‖; λω) + λ Σ ε (unit·β)², within bounds.
//
// A coordinate is one coefficient: feature · classes + class. A block is the coordinates that one
// term of the penalty acts on, and is numbered as its first. With `within`, each coordinate has a
// second term of its own, numbered after all the blocks. `slopes` holds τ = p′ for every term:
// the tangent that majorizes a concave penalty.
#pragma once

#include "design/design.h"
#include "interface/arguments.h"
#include "problem/penalty.h"
#include "support/base.h"

namespace mistjax {

// Some features, which rise, with the coordinates and the blocks that they have.
struct Features {
  Indices features;
  Indices coordinates;
  Indices blocks;
};

struct Members {
  const Index* first;
  const Index* last;
  const Index* begin() const { return first; }
  const Index* end() const { return last; }
  Index size() const { return last - first; }
};

class Regularizer {
 public:
  Regularizer(const Arguments& arguments, const Design& design);
  static bool differs_among_members(const Arguments& arguments);

  // The limit as λ grows: every penalized coefficient is held at 0.
  Regularizer null() const;
  // These blocks, and all others of the same features.
  Features cover(const Indices& blocks) const;

  // It may point at its argument.
  Members members(const Index& block) const {
    if (is_elementwise) return {&block, &block + 1};
    return {members_.data() + starts_[block], members_.data() + starts_[block + 1]};
  }
  Members members(const Index&& block) const = delete;
  Index n_coordinates() const { return length(held); }
  // A division takes as long as all else that is done with a coordinate.
  Index feature_of(Index c) const { return n_classes == 1 ? c : c / n_classes; }
  Index n_terms() const { return length(weight); }
  Index own_term(Index c) const { return n_coordinates() + c; }
  bool has_own_terms() const { return n_terms() > n_coordinates(); }
  bool is_penalized(Index c) const {
    return weight[c] + (has_own_terms() ? weight[own_term(c)] : 0) + ridge[c] > 0;
  }
  double ridge_curvature(Index c, double lam) const { return has_ridge ? 2 * lam * ridge[c] : 0; }
  double own_slope(Index c, const Vec& slopes) const {
    return has_own_terms() ? slopes[own_term(c)] * unit[c] : 0;
  }
  double clip(Index c, double x) const {
    return has_bounds ? std::min(std::max(x, lower[c]), upper[c]) : x;
  }
  bool is_inside(Index c, double x) const { return !has_bounds || (x > lower[c] && x < upper[c]); }

  // The penalty's argument.
  double size(Index term, const Vec& coef) const {
    return is_elementwise ? std::abs(coef[term]) * unit[term] : group_size(term, coef);
  }
  template <class Use>
  void for_each_term(const Features& set, const Use& use) const {
    for (const Index block : set.blocks) use(block);
    if (!has_own_terms()) return;
    for (const Index c : set.coordinates) use(own_term(c));
  }
  double ridge_value(const Features& set, const Vec& coef, double lam) const;
  // Of the tangent and ridge, between two points, without cancellation.
  double change(const Features& set, const Vec& from, const Vec& to, const Vec& slopes,
                double lam) const;
  // Their derivative along the line from `from` to `to`, as it leaves the one or reaches the other.
  double rate(const Features& set, const Vec& from, const Vec& to, bool is_at_end,
              const Vec& slopes, double lam) const;

  // The objective's least subgradient in a coordinate that is a block by itself.
  double least_subgradient(Index c, double coef, double gradient, double slope, double lam) const {
    const double tau = slope * unit[c];
    // Both cases are one formula, since the processor cannot foretell which it is.
    const double pull = coef != 0 ? tau : 0;
    const double force = gradient + ridge_curvature(c, lam) * coef + std::copysign(pull, coef);
    return soft_threshold(feasible(c, coef, force), tau - pull);
  }
  // A block's distance from stationarity.
  double residual(Index block, const Vec& coef, const Vec& gradient, const Vec& slopes,
                  double lam) const {
    if (!is_elementwise) return group_residual(block, coef, gradient, slopes, lam);
    return std::abs(least_subgradient(block, coef[block], gradient[block], slopes[block], lam));
  }
  // For a block at 0: above 1 if it should enter, and inf if nothing holds it.
  double entry_ratio(Index block, const Vec& gradient, const Vec& slopes) const {
    if (!is_elementwise) return group_ratio(block, gradient, slopes);
    const double tau = slopes[block] * unit[block];
    return tau > 0 ? std::abs(feasible(block, 0, gradient[block])) / tau : kInf;
  }
  // Whether a nonzero coefficient can grow without limit, and cost nothing.
  bool is_flat(Index c, double coef, const Vec& slopes, double lam) const {
    return coef != 0 && slopes[block_of[c]] == 0 && own_slope(c, slopes) == 0 &&
           lam * ridge[c] == 0 && std::isinf(coef > 0 ? upper[c] : lower[c]);
  }
  // A gradient that pushes against a bound does not count.
  double feasible(Index c, double coef, double force) const {
    return has_bounds && (force > 0 ? coef <= lower[c] : coef >= upper[c]) ? 0 : force;
  }

  Penalty penalty;
  Index n_classes;
  bool is_elementwise = true;  // every block is one coordinate, with one term
  bool has_bounds = false;
  bool has_ridge = false;
  bool is_valid = true;
  Features all;          // that are not held
  Features unpenalized;  // among those
  Vec weight;            // ω, for each term
  // For each coordinate:
  std::vector<char> held;  // fixed at 0: ω = inf, a constant column, an absent intercept
  Vec unit;                // from standardized units to those that the penalty acts on
  Vec ridge;               // ε·unit²
  Vec lower;
  Vec upper;
  Indices block_of;

 private:
  void read_features(const Arguments& arguments, const Design& design);
  // Coordinates with the same label form a block.
  void form_blocks(const Indices& labels);
  double group_size(Index term, const Vec& coef) const;
  double group_residual(Index block, const Vec& coef, const Vec& gradient, const Vec& slopes,
                        double lam) const;
  double group_ratio(Index block, const Vec& gradient, const Vec& slopes) const;
  double growth(Index term, const Vec& from, const Vec& to) const;

  Indices starts_;
  Indices members_;
};

}  // namespace mistjax
