"""From a regression to the solver's problem, in units where every column has variance 1.

The intercept is the last feature.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.dense import Dense, shifted
from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Raw, Standardized, rounding_of
from mistjax._families.expansion import Expansion
from mistjax._inputs.checks import as_floats
from mistjax._inputs.regression import Regression
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import epsilon, reduce_together, safe_divide, tiny
from mistjax._jax.pytree import PyTree
from mistjax._jax.reductions import total
from mistjax._labels import Classes
from mistjax._penalties.regularizer import Regularizer
from mistjax._penalties.thresholding import Groups
from mistjax._solvers.default.plan import Plan
from mistjax._solvers.shared.lanes import RUNNING, code
from mistjax._solvers.shared.path import Path, Solution
from mistjax._solvers.shared.problem import DataLoss, Point, Problem
from mistjax._solvers.shared.stopping import Stopping, default_tol
from mistjax._solvers.solve import solve_path
from mistjax._status import Status


class NullModel(PyTree):
    """Every penalized coefficient at 0. At first the others are only a guess."""

    point: Point
    magnitude: Array  # of the terms that cancel in its gradient, which sets their rounding error
    verdict: Array  # RUNNING, or why no λ can be fitted


def bare(regression: Regression) -> Regression:
    """Without what no solver reads, and with the penalty in its shared form."""
    penalty = regression.options.penalty._for_solver()
    if penalty is not regression.options.penalty:
        penalty = jax.tree.map(lambda x: as_floats("penalty", x, regression.dtype), penalty)
    regression = regression._replace(classes=Classes())
    return regression.with_options(penalty=penalty, rescale=False)


def design_of(regression: Regression) -> Raw:
    """X − origin."""
    X = regression.X
    if isinstance(X, Sparse):
        return X
    return Dense(X if regression.is_shifted else shifted(X, regression.origin))


def problem_of(raw: Raw, regression: Regression, curvature: Any = 1.0) -> Problem:
    """The problem, with a stopping rule that does not know the null model yet."""
    # XLA would otherwise spend minutes folding a data set that a caller's `jit` closes over.
    raw, response, weights = jax.tree.map(
        lax.optimization_barrier, (raw, regression.response, regression.weights)
    )
    family, centered, dtype = regression.family, regression.is_centered, regression.dtype
    likelihood = family.bind(response, weights)
    rounding = rounding_of(jnp.dtype("float64") if regression.is_narrowed else dtype)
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

    perfect, row_weights = likelihood.perfect_loss(), lax.stop_gradient(likelihood.weights)
    # Below half the least weight, no row can be on the wrong side.
    least_weight = jnp.where(row_weights > 0, row_weights, 1).min()
    is_separable = likelihood.is_separable() & (offset == 0).all()
    is_default, one = regression.tol < 0, jnp.ones((), dtype)
    stopping = Stopping(
        tol=jnp.where(is_default, default_tol(dtype), regression.tol),
        max_iter=regression.max_iter,
        is_default=is_default,
        is_polished=jnp.bool_(False),
        scale=one,
        lam_unit=one,
        curvature=curvature * one,
        null_loss=one,
        perfect_loss=perfect,
        separation_loss=jnp.where(is_separable, perfect + least_weight / 2, -jnp.inf),
    )
    return Problem(loss, regularizer, stopping)


def intercept_only(regression: Regression, loss: DataLoss) -> tuple[Point, Array]:
    """The fit of an intercept alone, or a guess at it, with its gradient in η; and that η."""
    (n, p), n_classes = loss.design.shape, (*regression.coef_shape, 1)[1]
    intercept = jnp.zeros(n_classes, regression.dtype)
    if regression.options.fit_intercept:
        intercept += loss.likelihood.null_intercept(loss.offset[..., 0])
    fitted = jnp.broadcast_to(intercept[:, None], (n, n_classes, 1))
    coef = jnp.pad(intercept[None, :, None], ((p - 1, 0), (0, 0), (0, 0)))
    return loss._replace(keeps_rows=True).evaluate_at(coef, fitted), fitted + loss.offset


def standardize(raw: Raw, regression: Regression, is_polished: Any) -> tuple[Problem, NullModel]:
    """The problem, whose stopping rule `calibrate` completes, and the intercept-only guess."""
    problem = problem_of(raw, regression)
    loss = problem.data_loss
    null, eta = intercept_only(regression, loss)
    assert null.row_gradient is not None
    slopes = jnp.abs(null.row_gradient)
    bends = loss.row_hessian(eta)[1] if loss.likelihood.is_rowwise else slopes
    cancelling = slopes if regression.family.is_of_residual else slopes + bends * (1 + jnp.abs(eta))
    magnitude, curvature = (total(x.ravel()) for x in (cancelling, bends / eta.shape[1]))
    stopping = problem.stopping._replace(
        is_polished=jnp.bool_(is_polished), curvature=jnp.where(curvature > 0, curvature, 1)
    )
    is_finite = jnp.isfinite(null.gradient.sum(axis=(1, 2)) + null.loss[0])
    is_valid = regression.valid & (is_finite & (problem.design.factor > 0)).all()
    verdict = jnp.where(is_valid, RUNNING, code(Status.INVALID_INPUT))
    null = null._replace(row_gradient=None)
    return problem._replace(stopping=stopping), NullModel(null, magnitude, verdict)


def fit_null(problem: Problem, guess: NullModel) -> NullModel:
    problem = null_problem(problem)
    problem = problem._replace(stopping=calibrate(problem, guess)[0])
    path = Path(jnp.zeros_like(guess.point.loss))
    solution = solve_path(Plan(None, False, 1), problem, path, guess.point, guess.verdict)
    is_saturated = solution.status[0] == code(Status.SATURATED)
    return guess._replace(
        point=problem.loss.evaluate(solution.coef[0, :, :, None]),
        verdict=jnp.where(is_saturated, code(Status.SATURATED), guess.verdict),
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
        largest > 8 * epsilon(scale) * scale, lam_max_of(regularizer, point, scale), scale
    )

    # λ is compared with a residual as λmax is with the scale, or more strictly.
    per_lam = scale / lax.stop_gradient(lam_max)
    stopping = stopping._replace(null_loss=point.loss[0])
    return stopping._replace(
        scale=scale,
        lam_unit=jnp.clip(-least_unit, per_lam / 100, per_lam) / scale,
        separation_loss=jnp.minimum(stopping.separation_loss, stopping.near_perfect_loss),
    ), lam_max


def grid_curvature(problem: Problem, null: NullModel, null_loss: Array) -> Array:
    """What ridge is weighed against.

    A loss with linear tails may curve in one row alone, whatever the scale of y.
    """
    stopping = problem.stopping
    if not problem.data_loss.has_linear_tails:
        return stopping.curvature
    secant = safe_divide(2 * null.magnitude**2, null_loss - stopping.perfect_loss)
    return jnp.where(secant > 0, jnp.minimum(stopping.curvature, secant), stopping.curvature)


def null_problem(problem: Problem) -> Problem:
    """The fit of the unpenalized terms, which is solved in full since λmax rests on it."""
    stopping = problem.stopping._replace(
        tol=jnp.asarray(default_tol(problem.stopping.tol.dtype), problem.stopping.tol.dtype),
        max_iter=jnp.asarray(100_000, "int32"),
        is_default=jnp.asarray(True),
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


def measured_exactly(problem: Problem, solution: Solution, lams: Array) -> Solution:
    """A solution of the expansion, with the loss and the objective of `problem` itself."""
    point = problem.loss.evaluate(jnp.moveaxis(solution.coef, 0, -1))
    return solution._replace(loss=point.loss, objective=problem.objective(point, lams))


def lam_max_of(regularizer: Regularizer, null: Point, otherwise: Array) -> Array:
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
