// Everything that each call takes or writes. A name that is not here, one that is missing, and an
// array of another shape are all refused before anything is read.
//
// An array is declared with the names of its axes. Each is a setting of this call or an earlier
// one, or else a size that the first array to have it settles. In a batch, every array has one more
// axis in front, with an entry for each member or one for all.
#pragma once

#include "interface/arguments.h"

namespace mistjax::schema {

inline constexpr Declaration kOpen[] = {
    setting("n_rows"),
    setting("n_features"),
    setting("n_threads"),
    setting("n_slabs"),    // in a pass over X
    setting("is_shared"),  // X is read by members that run at once
    setting("is_centered"),
    setting("is_shifted"),   // X has had its origin taken from it,
    setting("is_narrowed"),  // and has lost digits since
    setting("is_narrow"),    // the fit is in float32
    array("weights", "n_rows"),
    array("origin", "n_features"),
    optional(array("memory")),                  // bytes that a fit may take
    optional(array("overrides", "n_methods")),  // as in policy.h
    // A dense X, which is stored by row unless it has strides, in entries:
    optional(array("X", "n_rows n_features")),
    optional(array("row_stride")),
    optional(array("column_stride")),
    // Or a sparse one:
    optional(array("values", "n_entries")),
    optional(array("rows", "n_entries")),
    optional(array("cols", "n_entries")),
};

inline constexpr Declaration kMeasure[] = {
    result("mean", "n_features"),  // of X − origin
    result("factor", "n_features"),
    result("is_constant", "n_features", "bool"),
};

inline constexpr Declaration kStart[] = {
    setting("n_classes"),
    setting("n_lams"),
    setting("has_shares"),  // `lams` are shares of λmax
    setting("n_padded"),    // the rows of η that JAX evaluates
    setting("n_fits"),      // that share the design
    setting("turn_ms"),     // Python has its turn after so long,
    setting("turn_lams"),   // or so many λ; never if this is 0
    // The loss:
    setting("is_narrow"),
    setting("is_quadratic"),
    setting("is_of_residual"),
    setting("is_rowwise"),
    setting("has_closed_form"),  // the guess at an intercept is the null model
    setting("is_one_step"),
    optional(array("offset", "n_rows n_offsets")),
    // The penalty, which is a user's own unless the parameters of a built-in one are given:
    optional(array("knot")),
    optional(array("rate")),
    optional(array("geman_delta")),
    optional(array("log_delta")),
    setting("n_padded_terms"),  // that JAX evaluates, of a user's own
    setting("is_rescaled"),
    // The rest of the prepared problem, as Python's `Regularizer` has it:
    setting("fit_intercept"),
    setting("selects_rows"),
    array("weight", "n_features"),
    array("held", "n_features"),
    array("ridge", "n_features"),
    optional(array("unit", "n_features")),
    optional(array("own_weight", "n_features")),
    optional(array("leader", "n_features")),
    optional(array("lower", "n_features")),
    optional(array("upper", "n_features")),
    // The path:
    optional(array("lams", "n_lams")),
    optional(array("max_features")),
    optional(array("starts", "n_starts n_features+1 n_classes")),  // an intercept may be NaN
    // When to stop:
    setting("is_polished"),
    array("tol"),
    array("max_iter"),
    array("valid"),
};

inline constexpr Declaration kGrid[] = {array("lams", "n_lams")};

inline constexpr Declaration kAsk[] = {
    optional(result("n_slabs", "", "int32")),  // left in the pass under way
    optional(result("n_done", "", "int32")),   // values of λ
    optional(result("n_used", "", "int32")),   // features
    optional(result("wants_grid", "", "bool")),
    optional(result("lam_max")),
    optional(result("curvature")),
    optional(result("counts", "n_methods", "int32")),
};

inline constexpr Declaration kFinish[] = {
    optional(result("features", "n_reported", "int32")),  // without it, all are reported
    result("coef", "n_lams n_reported+1 n_classes"),
    optional(result("runaway", "n_lams n_reported+1 n_classes", "bool")),
    result("lams", "n_lams"),
    result("loss", "n_lams"),
    result("objective", "n_lams"),
    result("kkt", "n_lams"),
    result("n_iter", "n_lams", "int32"),
    result("status", "n_lams", "int32"),
    optional(result("null_coef", "n_features+1 n_classes")),
    result("null_loss"),
    result("perfect_loss"),
    result("curvature"),
    result("lam_max"),
};

// The linear systems of a derivative. Off the support their entries are not read.
inline constexpr Declaration kSystems[] = {
    setting("n_classes"),
    setting("n_lams"),
    setting("n_fits"),
    setting("is_narrow"),
    setting("is_rowwise"),
    array("support", "n_lams n_features+1 n_classes"),
    array("right", "n_lams n_features+1 n_classes"),
    optional(array("coef", "n_lams n_features+1 n_classes")),  // unless the loss is quadratic
    // The penalty's Hessian, as Python's `PenaltyHessian` has it:
    array("diagonal", "n_lams n_features+1 n_classes"),
    optional(array("direction", "n_lams n_features+1 n_classes")),
    optional(array("bend", "n_lams n_features+1 n_classes")),
    optional(array("leader", "n_features+1")),
    setting("selects_rows"),
    array("tol"),    // the error to aim at, as a share of the solution
    array("slack"),  // the share of the right-hand side that may be left unsolved
};

inline constexpr Declaration kPredict[] = {
    optional(array("X", "n_rows n_features")),  // where it now is
    result("eta", "n_classes n_rows"),
};

inline constexpr Declaration kSolve[] = {
    optional(array("X", "n_rows n_features")),
    optional(array("curvature", "n_classes n_rows")),
    optional(array("coupling", "n_classes n_rows")),
    // Where the loss is no sum over rows, the Hessian in η times the last move:
    optional(array("image", "n_classes n_rows")),
    optional(result("move", "n_classes n_rows")),
    optional(result("goes_on", "", "bool")),
};

inline constexpr Declaration kSolutions[] = {result("x", "n_lams n_features+1 n_classes")};

// A step is too short to look up names, so it takes these in order, and checks all names at once.
// Arrays of rows are (classes, padded rows). The last two of each are for a user's penalty.
struct Request {
  static constexpr std::string_view kNames = "goes_on eta center sizes levels";
  Array goes_on, eta;
  Array center;  // the η about which a one-step fit expands the loss
  Array sizes, levels;
};

struct Evaluation {
  static constexpr std::string_view kNames = "terms gradient curvature coupling values slopes";
  Array terms;  // which add up to the loss
  Array gradient, curvature, coupling, values, slopes;
};

// What a step takes in their place when it begins or resumes a path.
struct Facts {
  static constexpr std::string_view kNames = "perfect_loss can_separate predictor_unit intercepts";
  Array perfect_loss, can_separate, predictor_unit;
  Array intercepts;  // a guess, if there are any
};

}  // namespace mistjax::schema
