"""From a regression to the solver's problem, in units where every column has variance 1.

The intercept is the last feature.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.standardized import Standardized, rounding_of
from mistjax._families.expansion import Expansion
from mistjax._inputs.regression import Regression
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import epsilon, reduce_together, safe_divide, tiny
from mistjax._jax.pytree import PyTree
from mistjax._penalties.regularizer import Regularizer
from mistjax._penalties.thresholding import Groups
from mistjax._solvers.shared.lanes import RUNNING, code
from mistjax._solvers.shared.problem import DataLoss, Point, Problem
from mistjax._solvers.shared.stopping import Stopping, default_tol
from mistjax._status import Status


class NullModel(PyTree):
    """Every penalized coefficient at 0. At first the others are only a guess."""

    point: Point
    magnitude: Array  # of the terms that cancel in its gradient, which sets their rounding error
    verdict: Array  # RUNNING, or why no λ can be fitted


def standardize(
    regression: Regression, is_polished: Any, is_narrowed: Any
) -> tuple[Problem, NullModel]:
    """The problem, whose stopping rule `calibrate` completes, and the intercept-only guess.

    `is_narrowed` says that X was float64 until it had been shifted.
    """
    # XLA would otherwise spend minutes folding a data set that a caller's `jit` closes over.
    raw, response, weights = jax.tree.map(
        lax.optimization_barrier, (regression.design, regression.response, regression.weights)
    )
    family, options, dtype = regression.family, regression.options, regression.dtype
    likelihood = family.bind(response, weights)
    centered = options.fit_intercept or family.response_kind == "survival"
    rounding = jnp.where(is_narrowed, rounding_of(jnp.dtype("float64")), rounding_of(dtype)).astype(
        dtype
    )
    resolution = rounding * jnp.abs(jnp.pad(regression.origin, (0, 1)))
    design, mean, is_constant = Standardized.of(raw, likelihood.weights, centered, resolution)
    offset = jnp.zeros((len(weights), 1), dtype) if regression.offset is None else regression.offset
    unit: Array | None = jnp.asarray(
        jnp.inf if family.predictor_unit is None else family.predictor_unit, dtype
    )
    unit = None if family.is_of_residual or family.is_quadratic else unit
    loss = DataLoss(
        design, likelihood, offset[:, :, None], unit, family.curvature_bound, family.is_quadratic
    )
    regularizer = _regularizer(regression, design.factor, is_constant, centered | (mean == 0))

    n_classes = (*regression.coef_shape, 1)[1]
    intercept = jnp.zeros(n_classes, dtype)
    if options.fit_intercept:
        intercept += likelihood.null_intercept(offset)
    fitted = jnp.broadcast_to(intercept[:, None], (len(weights), n_classes, 1))
    coef = jnp.pad(intercept[None, :, None], ((design.shape[1] - 1, 0), (0, 0), (0, 0)))
    null = loss._replace(keeps_rows=True).evaluate_at(coef, fitted)
    assert null.row_gradient is not None

    eta, slopes = lax.stop_gradient((fitted + loss.offset, jnp.abs(null.row_gradient)))
    bends = lax.stop_gradient(loss).row_hessian(eta)[1] if likelihood.is_rowwise else slopes
    cancelling = slopes if family.is_of_residual else slopes + bends * (1 + jnp.abs(eta))
    row_weights = lax.stop_gradient(likelihood.weights)[:, None, None]
    magnitude, curvature, least_weight, has_offset = reduce_together(
        [cancelling, bends / n_classes],
        [-jnp.where(row_weights > 0, row_weights, 1), jnp.abs(lax.stop_gradient(loss.offset))],
        (0, 1, 2),
    )
    perfect = likelihood.perfect_loss()
    # Below half the least weight, no row can be on the wrong side.
    is_separable = likelihood.is_separable() & (has_offset == 0)
    is_default, one = regression.tol < 0, jnp.ones((), dtype)
    stopping = Stopping(
        tol=jnp.where(is_default, default_tol(dtype), regression.tol),
        max_iter=regression.max_iter,
        is_default=is_default,
        is_polished=is_polished,
        scale=one,
        lam_unit=one,
        curvature=jnp.where(curvature > 0, curvature, 1),
        null_loss=one,
        perfect_loss=perfect,
        separation_loss=jnp.where(is_separable, perfect - least_weight / 2, -jnp.inf),
    )
    is_finite = jnp.isfinite(null.gradient.sum(axis=(1, 2)) + null.loss[0]) & (design.factor > 0)
    verdict = jnp.where(regression.valid & is_finite.all(), RUNNING, code(Status.INVALID_INPUT))
    return Problem(loss, regularizer, stopping), NullModel(
        null._replace(row_gradient=None), magnitude, verdict
    )


def calibrate(problem: Problem, null: NullModel) -> tuple[Stopping, Array]:
    """The stopping rule in the null model's terms, and λmax."""
    regularizer, stopping, point = problem.regularizer, problem.stopping, null.point
    force = jnp.abs(regularizer.feasible(*lax.stop_gradient((point.coef, point.gradient))))
    unit = 1 if regularizer.unit is None else lax.stop_gradient(regularizer.unit)
    largest, unfitted, least_unit = reduce_together(
        [],
        [
            jnp.where(regularizer.penalized, force, 0),
            jnp.where(regularizer.penalized, 0, force),
            -jnp.where(regularizer.penalized, unit, jnp.inf).astype(force.dtype),
        ],
        (0, 1, 2),
    )
    # Where the gradient is all rounding error, the size of its terms stands in.
    is_real = largest > jnp.maximum(8 * epsilon(force) * null.magnitude, 10 * unfitted)
    scale = jnp.where(is_real, largest, jnp.maximum(null.magnitude, largest))
    scale = jnp.where(scale > 0, scale, 1)
    lam_max = jnp.where(
        largest > 8 * epsilon(scale) * scale, _lam_max(regularizer, point, scale), scale
    )

    # λ is compared with a residual as λmax is with the scale, or more strictly.
    per_lam = scale / lax.stop_gradient(lam_max)
    excess = point.loss[0] - stopping.perfect_loss
    return stopping._replace(
        scale=scale,
        lam_unit=jnp.clip(-least_unit, per_lam / 100, per_lam) / scale,
        null_loss=point.loss[0],
        separation_loss=jnp.minimum(stopping.separation_loss, stopping.perfect_loss + excess / 100),
    ), lam_max


def null_problem(problem: Problem, like: Any = jnp) -> Problem:
    """The fit of the unpenalized terms, which is solved in full since λmax rests on it."""
    stopping = problem.stopping._replace(
        tol=like.asarray(default_tol(problem.stopping.tol.dtype), problem.stopping.tol.dtype),
        max_iter=like.asarray(100_000, "int32"),
        is_default=like.asarray(True),
    )
    return problem._replace(regularizer=problem.regularizer.null(), stopping=stopping)


def expanded_about(problem: Problem, coef: Array) -> Problem:
    """The one-step estimator's problem: the loss to second order, and the penalty to first."""
    loss = problem.data_loss
    expansion = Expansion(loss.likelihood.weights, loss.likelihood, loss.predictor(coef))
    never = jnp.full_like(problem.stopping.separation_loss, -jnp.inf)
    return Problem(
        loss._replace(
            likelihood=expansion,
            unit=None if loss.unit is None else jnp.full_like(loss.unit, jnp.inf),
        ),
        problem.regularizer._replace(anchor=coef),
        problem.stopping._replace(separation_loss=never),
    )


def _lam_max(regularizer: Regularizer, null: Point, otherwise: Array) -> Array:
    """The smallest λ at which the null model is stationary."""
    weight, own_weight = regularizer.weight, regularizer.own_weight
    slope = regularizer.entry_slope(null.coef, null.gradient)
    if own_weight is not None:
        # The τ at which a group's excess is 0. That is convex in τ, so Newton's method rises to it.
        def refine(_: int, tau: Array) -> Array:
            def excess(tau: Array) -> Array:
                return (
                    regularizer.entry_slope(null.coef, null.gradient, own_weight * tau)
                    - weight * tau
                )

            value, fall = jax.jvp(excess, (tau,), (jnp.ones_like(tau),))
            return tau - safe_divide(value, fall)

        slope = jnp.where(
            weight + own_weight > 0,
            fori_loop(0, 25, refine, jnp.full_like(slope, tiny(slope) ** 0.25)),
            0,
        )
        weight = jnp.ones_like(weight)
    enters = (weight > 0) & (slope > 0)
    level = regularizer.penalty._level_for(jnp.where(enters, slope, 1))
    largest = jnp.where(enters, safe_divide(level, weight), 0).max()
    return jnp.where(largest > 0, largest, otherwise)


def _regularizer(
    regression: Regression, factor: Array, is_constant: Array, is_absorbed: Array
) -> Regularizer:
    options, p = regression.options, regression.n_features
    index = jnp.arange(p + 1, dtype=jnp.int32)

    def with_intercept(values: Array, last: Any) -> Array:
        return jnp.pad(values, (0, 1), constant_values=last)[:, None, None]

    groups, across_classes = None, regression.family.selects_rows
    if options.leader is not None:
        groups = Groups(with_intercept(options.leader, p).ravel(), across_classes)
    elif across_classes:
        groups = Groups(None, across_classes)

    # Without an intercept a constant column is a real feature, if its penalty has a scale.
    weight = options.penalty_weights
    is_void = is_constant[:-1] & (is_absorbed[:-1] | (options.standardize & (weight > 0)))
    held = is_void | jnp.isinf(weight)
    weight, own_weight = jnp.where(jnp.isinf(weight), 1, weight), None
    if options.within is not None:
        own_weight = with_intercept(jnp.where(weight > 0, options.l1_ratio * options.within, 0), 0)
        weight *= 1 - options.within

    def scaled(bound: Array | None, last: float) -> Array | None:
        if bound is None:
            return None
        is_finite = jnp.isfinite(bound)
        return with_intercept(
            jnp.where(is_finite, jnp.where(is_finite, bound, 0) / factor[:-1], last), last
        )

    return Regularizer(
        options.penalty,
        weight=with_intercept(options.l1_ratio * weight, 0),
        held=with_intercept(held, not options.fit_intercept),
        ridge=with_intercept(options.ridge, 0),
        unit=None if options.standardize else factor[:, None, None],
        lower=scaled(options.lower, -jnp.inf),
        upper=scaled(options.upper, jnp.inf),
        groups=groups,
        own_weight=own_weight,
        index=jnp.where(index == p, -1, index)[:, None, None],
    )
