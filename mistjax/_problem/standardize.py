"""From a regression to the solver's problem, in units where every column has variance 1.

The intercept is the last feature.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mistjax._designs.dense import Dense, shifted
from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Columns, Raw, Standardized, rounding_of
from mistjax._families.expansion import Expansion
from mistjax._inputs.checks import as_floats
from mistjax._inputs.regression import DEFAULT_MAX_ITER, Regression
from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import epsilon, reduce_together, safe_divide, tiny
from mistjax._jax.pytree import PyTree
from mistjax._jax.reductions import total
from mistjax._labels import Classes
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.prepared import regularizer_of
from mistjax._problem.problem import DataLoss, JointLoss, Point, Problem
from mistjax._problem.regularizer import Regularizer
from mistjax._problem.solution import Scaling, Solution
from mistjax._problem.sorted_l1 import SortedL1
from mistjax._problem.stopping import Stopping, default_tol
from mistjax._status import INVALID_INPUT, RUNNING

_ROUNDINGS = 8  # a gradient within so many of its terms' size is taken for rounding error,
_UNFITTED = 10  # as is one within so many times what the null model has left of its own
_STRICTEST = 100  # the most by which a column's small unit may tighten the stop
_LAM_MAX_STEPS = 25  # of Newton's method, which rises to it from 0


class NullModel(PyTree):
    """Every penalized coefficient at 0. At first the others are only a guess."""

    point: Point
    magnitude: Array  # of the terms that cancel in its gradient, which sets their rounding error
    final_status: Array  # RUNNING, or why no λ can be fitted


def bare(regression: Regression) -> Regression:
    """Without what no solver reads, and with the penalty in its shared form."""
    penalty = regression.options.penalty._for_solver()
    if penalty is not regression.options.penalty:
        penalty = jax.tree.map(lambda x: as_floats("penalty", x, regression.dtype), penalty)
    regression = regression._replace(classes=Classes())
    return regression.with_options(penalty=penalty, rescale=False)


def design_of(regression: Regression) -> Raw:
    """X − origin."""
    X: Any = regression.X
    if isinstance(X, Sparse):
        return X
    return Dense(X if regression.is_shifted else shifted(X, regression.origin))


def problem_of(raw: Raw, regression: Regression, columns: Columns | None = None) -> Problem:
    """The problem, with a stopping rule that does not know the null model yet."""
    # XLA would otherwise spend minutes folding a data set that a caller's `jit` closes over.
    raw, response, weights = jax.tree.map(
        lax.optimization_barrier, (raw, regression.response, regression.weights)
    )
    family, dtype = regression.family, regression.dtype
    likelihood = family.bind(response, weights)
    if columns is None:
        rounding = rounding_of(jnp.dtype("float64") if regression.is_narrowed else dtype)
        resolution = rounding * jnp.abs(jnp.pad(regression.origin, (0, 1)))
        design = Standardized.of(raw, likelihood.weights, regression.is_centered, resolution)
        columns = design.columns
    else:
        design = Standardized.about(raw, columns, regression.is_centered)
    given = regression.offset
    offset = jnp.zeros((len(weights), 1), dtype) if given is None else jnp.asarray(given)
    unit = jnp.asarray(family._tail_unit, dtype) if family._can_run_away else None
    traits = unit, family.curvature_bound, family.is_quadratic
    loss = DataLoss(design, likelihood, offset[..., None], *traits)
    loss = JointLoss(**vars(loss), n_free=family._n_free) if family._free else loss
    regularizer = regularizer_of(regression, columns)

    perfect, row_weights = likelihood.perfect_loss(), lax.stop_gradient(likelihood.weights)
    # Below half the least weight, no row can be on the wrong side.
    least_weight = jnp.where(row_weights > 0, row_weights, 1).min()
    can_separate = likelihood.can_separate() & (offset == 0).all()
    is_default, one = jnp.less(regression.tol, 0), jnp.ones((), dtype)
    stopping = Stopping(
        tol=jnp.where(is_default, default_tol(dtype), regression.tol),
        max_iter=jnp.asarray(regression.max_iter),
        is_default=is_default,
        is_polished=jnp.bool_(False),
        scale=one,
        kkt_per_lam=one,
        curvature=one,
        null_loss=one,
        perfect_loss=perfect,
        separation_loss=jnp.where(can_separate, perfect + least_weight / 2, -jnp.inf),
    )
    return Problem(loss, regularizer, stopping)


def intercept_alone(regression: Regression, loss: DataLoss) -> Array:
    """The coefficients of the fit that has nothing else, or a guess at them."""
    intercept = jnp.zeros(regression.n_classes, regression.dtype)
    if regression.options.fit_intercept:
        intercept += loss.likelihood.null_intercept(loss.offset[..., 0])
    return jnp.pad(intercept[None, :, None], ((loss.design.shape[1] - 1, 0), (0, 0), (0, 0)))


def standardize(
    raw: Raw, regression: Regression, is_polished: ArrayLike, columns: Columns | None = None
) -> tuple[Problem, NullModel]:
    """The problem, whose stopping rule `calibrate` completes, and the intercept-only guess."""
    problem = problem_of(raw, regression, columns)
    loss = problem.data_loss
    coef = intercept_alone(regression, loss)
    fitted = jnp.broadcast_to(coef[-1:], (regression.n_rows, *coef.shape[1:]))
    null, eta = loss._replace(keeps_rows=True).evaluate_at(coef, fitted), fitted + loss.offset
    assert null.row_gradient is not None
    slopes = jnp.abs(null.row_gradient)
    bends = loss.row_hessian(eta)[1] if loss.likelihood.is_rowwise else slopes
    cancelling = slopes if regression.family.is_of_residual else slopes + bends * (1 + jnp.abs(eta))
    magnitude, curvature = (total(x.ravel()) for x in (cancelling, bends / eta.shape[1]))
    curvature = jnp.where(curvature > 0, curvature, 1)
    stopping = problem.stopping._replace(is_polished=jnp.bool_(is_polished), curvature=curvature)
    is_finite = jnp.isfinite(null.gradient.sum(axis=(1, 2)) + null.loss[0])
    is_valid = regression.valid & (is_finite & (problem.design.factor > 0)).all()
    final_status = jnp.where(is_valid, RUNNING, INVALID_INPUT)
    null = null._replace(row_gradient=None)
    if n_free := regression.family._n_free:
        null = loss.evaluate(jnp.pad(null.coef, ((n_free, 0), (0, 0), (0, 0))))
    return problem._replace(stopping=stopping), NullModel(null, magnitude, final_status)


def calibrate(problem: Problem, null: NullModel) -> tuple[Stopping, Array]:
    """The stopping rule in the null model's terms, and λmax."""
    regularizer, stopping, point = problem.regularizer, problem.stopping, null.point
    force = jnp.abs(regularizer.feasible(*lax.stop_gradient((point.coef, point.gradient))))
    unit = 1 if regularizer.unit is None else lax.stop_gradient(regularizer.unit)
    is_penalized = regularizer.penalized
    forces = jnp.where(is_penalized, force, 0), jnp.where(is_penalized, 0, force)
    units = jnp.where(is_penalized, unit, jnp.inf).astype(force.dtype)
    largest, unfitted, least_unit = reduce_together([], [*forces, -units], (0, 1, 2))
    # Where the gradient is all rounding error, the size of its terms stands in.
    noise = jnp.maximum(_ROUNDINGS * epsilon(force) * null.magnitude, _UNFITTED * unfitted)
    scale = jnp.where(largest > noise, largest, jnp.maximum(null.magnitude, largest))
    scale = jnp.where(scale > 0, scale, 1)
    lam_max = scale
    if regularizer.has_lam_max:
        has_gradient = largest > _ROUNDINGS * epsilon(scale) * scale
        lam_max = jnp.where(has_gradient, lam_max_of(regularizer, point, scale), scale)

    # λ is compared with a residual as λmax is with the scale, or more strictly.
    per_lam = scale / lax.stop_gradient(lam_max)
    per_lam = jnp.clip(-least_unit, per_lam / _STRICTEST, per_lam)
    per_lam = per_lam if regularizer.heeds_lam else jnp.full_like(per_lam, jnp.inf)
    stopping = stopping._replace(null_loss=point.loss[0])
    return stopping._replace(
        scale=scale,
        kkt_per_lam=per_lam / scale,
        separation_loss=jnp.minimum(stopping.separation_loss, stopping.near_perfect_loss),
    ), lam_max


def scaling_of(problem: Problem, null: Point, lam_max: Array) -> Scaling:
    design, stopping = problem.design, problem.stopping
    losses = null.loss[0], stopping.perfect_loss
    return Scaling(design.columns, *losses, stopping.curvature, lam_max)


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
    dtype = problem.stopping.tol.dtype
    tol, max_iter = jnp.asarray(default_tol(dtype), dtype), jnp.int32(DEFAULT_MAX_ITER)
    stopping = problem.stopping._replace(tol=tol, max_iter=max_iter, is_default=jnp.asarray(True))
    return problem._replace(regularizer=problem.regularizer.null(), stopping=stopping)


def expanded_about(problem: Problem, coef: Array) -> Problem:
    """The one-step estimator's problem: the loss to second order, and the penalty to first."""
    loss = problem.data_loss
    expansion = Expansion(loss.likelihood.weights, loss.likelihood, loss.predictor(coef))
    never = jnp.full_like(problem.stopping.separation_loss, -jnp.inf)
    unit = jax.tree.map(lambda unit: jnp.full_like(unit, jnp.inf), loss.predictor_unit)
    return Problem(
        loss._replace(likelihood=expansion, predictor_unit=unit),
        problem.regularizer._replace(anchor=coef),
        problem.stopping._replace(separation_loss=never),
    )


def measured_exactly(problem: Problem, solution: Solution, lams: Array) -> Solution:
    """A solution of the expansion, with the loss and the objective of `problem` itself."""
    point = problem.loss.evaluate(jnp.moveaxis(solution.coef, 0, -1))
    return solution._replace(loss=point.loss, objective=problem.objective(point, lams))


def lam_max_of(regularizer: Regularizer, null: Point, otherwise: Array) -> Array:
    """The smallest λ at which the null model is stationary."""
    if isinstance(regularizer, SortedL1):
        largest = regularizer.lam_max(null.gradient)
        return jnp.where(largest > 0, largest, otherwise)
    assert isinstance(regularizer, Blockwise)
    weight, own_weight = regularizer.weight, regularizer.own_weight
    entry_slope = functools.partial(regularizer.entry_slope, null.coef, null.gradient)
    slope = entry_slope()
    if own_weight is not None:

        def excess(tau: Array) -> Array:
            return entry_slope(own_weight * tau) - weight * tau

        # A group's excess is convex in τ, so Newton's method rises to the τ at which it is 0.
        def refine(_: int, tau: Array) -> Array:
            value, fall = jax.jvp(excess, (tau,), (jnp.ones_like(tau),))
            return tau - safe_divide(value, fall)

        root = fori_loop(0, _LAM_MAX_STEPS, refine, jnp.full_like(slope, tiny(slope) ** 0.25))
        slope, weight = jnp.where(weight + own_weight > 0, root, 0), jnp.ones_like(weight)
    enters = (weight > 0) & (slope > 0)
    level = regularizer.penalty._level_for(jnp.where(enters, slope, 1))
    largest = jnp.where(enters, safe_divide(level, weight), 0).max()
    return jnp.where(largest > 0, largest, otherwise)
