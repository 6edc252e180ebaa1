// The built-in penalties p(r; λ). JAX evaluates a user's own, and hands over its tangent.
#pragma once

#include "interface/arguments.h"

namespace mistjax {

struct Penalty {
  enum class Kind : std::uint8_t { kTapered, kGeman, kLog, kUsers };

  Penalty() = default;
  explicit Penalty(const Arguments& arguments) : kind(Kind::kUsers) {
    for (const auto& [name, own] : {std::pair{"rate", Kind::kTapered},
                                    {"geman_delta", Kind::kGeman},
                                    {"log_delta", Kind::kLog}}) {
      if (!arguments.has(name)) continue;
      kind = own;
      rate = arguments.number(name);
    }
    if (kind == Kind::kTapered) knot = arguments.number("knot");
  }

  Kind kind = Kind::kTapered;
  // The lasso, SCAD and MCP have p′(r) = (λ − rate·(r − knot·λ)₊)₊. For the others `rate` is δ.
  double knot = 0;
  double rate = 0;

  bool is_built_in() const { return kind != Kind::kUsers; }
  bool is_curved() const { return kind != Kind::kTapered || rate > 0; }
  // p′(0; λ) over λ.
  double entry_slope() const { return kind == Kind::kTapered ? 1 : rate; }

  double value(double r, double lam) const {
    if (kind == Kind::kGeman) return lam * rate * r / (1 + rate * r);
    if (kind == Kind::kLog) return lam * std::log1p(rate * r);
    if (rate == 0) return lam * r;
    r = std::min(r, lam * (knot + 1 / rate));
    return lam * r - rate / 2 * square(std::max(r - knot * lam, 0.0));
  }

  double slope(double r, double lam) const {
    if (kind == Kind::kGeman) return lam * rate / square(1 + rate * r);
    if (kind == Kind::kLog) return lam * rate / (1 + rate * r);
    return std::max(lam - rate * std::max(r - knot * lam, 0.0), 0.0);
  }
};

}  // namespace mistjax
