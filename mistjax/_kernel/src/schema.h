// Everything that each call takes or writes. A name that is not here, one that is missing, and an
// array of another shape are all refused before anything is read.
//
// An array is declared with the names of its axes. Each is a setting of this call or an earlier
// one, or else a size that the first array to have it settles.
#pragma once

#include "arguments.h"

namespace mistjax::schema {

inline constexpr Declaration kOpen[] = {
    setting("n_rows"),
    setting("n_features"),
    setting("n_threads"),
    setting("n_slabs"),  // in a pass over X
    setting("is_centered"),
    setting("is_shifted"),   // X has had its origin taken from it,
    setting("is_narrowed"),  // and has lost digits since
    setting("is_narrow"),    // the fit is in float32
    array("weights", "n_rows"),
    array("origin", "n_features"),
    optional(array("memory")),  // bytes that a fit may take
    // A dense X, which is stored by row unless it has strides, in entries:
    optional(array("X", "n_rows n_features")),
    optional(array("row_stride")),
    optional(array("column_stride")),
    // Or a sparse one:
    optional(array("values", "n_entries")),
    optional(array("rows", "n_entries")),
    optional(array("cols", "n_entries")),
};

inline constexpr Declaration kStart[] = {
    setting("n_classes"),
    setting("n_lams"),
    setting("n_lanes"),
    setting("n_padded"),   // the rows of η that JAX evaluates
    setting("n_fits"),     // that share the design
    setting("turn_ms"),    // Python has its turn after so long,
    setting("turn_lams"),  // or so many λ; never if this is 0
    // The loss:
    setting("is_narrow"),
    setting("is_quadratic"),
    setting("is_of_residual"),
    setting("is_rowwise"),
    setting("has_closed_form"),  // the guess at an intercept is the null model
    setting("is_one_step"),
    optional(array("offset", "n_rows n_offsets")),
    // The penalty:
    setting("penalty"),
    setting("n_padded_terms"),  // that JAX evaluates, of a user's own
    setting("fit_intercept"),
    setting("standardize"),
    setting("selects_rows"),
    setting("is_rescaled"),
    optional(array("knot")),
    optional(array("rate")),
    array("l1_ratio"),
    optional(array("within")),
    array("penalty_weights", "n_features"),
    array("ridge", "n_features"),
    optional(array("leader", "n_features")),
    optional(array("lower", "n_features")),
    optional(array("upper", "n_features")),
    // The path:
    optional(array("lams", "n_lams")),
    optional(array("min_ratio")),
    optional(array("max_features")),
    optional(array("start_slopes", "n_starts n_features n_classes")),
    optional(array("start_levels", "n_starts n_classes")),
    // When to stop:
    setting("is_polished"),
    array("tol"),
    array("max_iter"),
    array("valid"),
};

inline constexpr Declaration kFinish[] = {
    optional(array("after", kAnyAxes)),         // what XLA must compute first
    optional(array("features", "n_reported")),  // without it, all are reported
    array("coef", "n_lams n_reported+1 n_classes"),
    optional(array("runaway", "n_lams n_reported+1 n_classes")),
    array("lams", "n_lams"),
    array("loss", "n_lams"),
    array("objective", "n_lams"),
    array("kkt", "n_lams"),
    array("n_iter", "n_lams"),
    array("status", "n_lams"),
    array("null_coef", "n_features+1 n_classes"),
    array("null_intercept", "n_classes"),
    array("center", "n_features"),
    array("factor", "n_features"),
    array("null_loss"),
    array("perfect_loss"),
    array("curvature"),
    array("lam_max"),
};

inline constexpr Declaration kAsk[] = {
    optional(array("n_slabs")),  // left in the pass under way
    optional(array("n_done")),   // values of λ
    optional(array("n_used")),   // features
};

}  // namespace mistjax::schema
