"""`minimize`: MIST for any smooth function of a pytree."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._derivatives.guards import poisoned
from mistjax._derivatives.implicit import differentiable
from mistjax._fit import PenaltyLike
from mistjax._inputs import options
from mistjax._inputs.checks import Checks, as_floats, unwrapped
from mistjax._inputs.matrix import working_dtype
from mistjax._jax.arrays import xp
from mistjax._jax.closure import Closure
from mistjax._jax.devices import on_inputs_device
from mistjax._jax.host import constant, is_outermost
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled, recheck_user_code
from mistjax._jax.publishing import publish
from mistjax._jax.pytree import select, static
from mistjax._mist import MIST
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Loss, Point, Problem
from mistjax._problem.solution import Path, Solution
from mistjax._problem.standardize import NullModel, calibrate
from mistjax._problem.stopping import Stopping
from mistjax._results.diagnostics import has_invalid_input, warn_unless_converged
from mistjax._results.minimum import Minimum
from mistjax._running.turns import solve_in_turns
from mistjax._solvers.paper.iteration import PaperIteration
from mistjax._solvers.solve import solve_path
from mistjax._status import INVALID_INPUT, RUNNING

_DEFAULT_SOLVER = MIST(acceleration="squarem")
_NULL_MAX_ITER = 3000  # the null model only sets the residual's scale


@on_inputs_device
@library_settings()
def minimize(
    loss: Callable[..., Any],
    init: Any,
    lam: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    penalty: PenaltyLike = "lasso",
    ridge: Any = 0.0,
    penalty_weights: Any = None,
    solver: MIST | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
) -> Minimum:
    """Minimize loss(params, *args) + Σ p(|θⱼ|; λωⱼ) + λ Σ εⱼθⱼ² over the entries θ of a pytree.

    The result is differentiable in `args`, in values that `loss` closes over, and in the
    penalty. Nothing is standardized, so parameters of like scale converge fastest.

    Args:
        loss: A pure, smooth function that returns one number.
        init: The starting parameters: any pytree of arrays.
        lam: λ ≥ 0, or a vector of them, each solved from `init`.
        args: Further arguments of `loss`.
        penalty: As for `fit`.
        ridge: ε: one number, or a pytree like `penalty_weights`.
        penalty_weights: ω: a pytree like `init`, or a prefix of one. 0 leaves parameters free.
        solver: `MIST(acceleration="squarem")` by default, with its step found by backtracking.
        tol: Stop at `kkt <= tol`; by default 1e-6 in float64 and 1e-4 in float32.
        max_iter: The most applications of the MM map; 100,000 by default.

    >>> def loss(params, target):
    ...     return jnp.sum((params["w"] - target) ** 2) / 2
    >>> mj.minimize(loss, {"w": jnp.zeros(2)}, 1.0, args=(jnp.array([3.0, 0.5]),)).params["w"].tolist()
    [2.0, 0.0]
    """
    recheck_user_code()
    checks = Checks()
    init, args = jax.tree.map(unwrapped, (init, args))
    leaves, structure = jax.tree.flatten(init)
    if not leaves:
        raise ValueError("init has no parameters.")
    dtypes = (working_dtype(as_floats("init", leaf, jnp.result_type(leaf))) for leaf in leaves)
    dtype = max(dtypes, key=lambda dtype: dtype.itemsize)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), dtype), init)
    function = Closure.trace(loss, like, args=args if isinstance(args, tuple) else (args,))
    if function.output_shapes != [()]:
        raise ValueError(f"loss must return one number, not shapes {function.output_shapes}.")
    if getattr(solver, "majorizer", None) == "separable":
        raise ValueError("solver: the separable majorizer is for mj.fit with the Poisson family.")

    start = _flatten("init", init, like, dtype)
    penalty_weights, has_free = (1.0, False) if penalty_weights is None else (penalty_weights, True)
    weight = _flatten("penalty_weights", penalty_weights, like, dtype)
    checks.finite("init", start, "entry")
    checks.require(weight >= 0, "penalty_weights must not be negative or NaN", weight, "entry")
    is_one_ridge = jax.tree_util.treedef_is_leaf(jax.tree.structure(ridge)) and np.ndim(ridge) == 0
    ridge = _flatten("ridge", ridge, like, dtype)
    checks.nonnegative("ridge", ridge, "entry")
    ridge = xp.where(weight > 0, ridge, 0) if is_one_ridge else ridge
    regularizer = Blockwise.of_entries(options.read_penalty(checks, penalty, dtype), weight, ridge)
    lams = as_floats("lam", lam, dtype)
    checks.nonnegative("lam", lams, "position")
    settings = options.read_solver(checks, solver or _DEFAULT_SOLVER, dtype)
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    smooth = _FunctionLoss(function, structure, shapes, has_free)
    limits = options.read_limits(checks, tol, max_iter, dtype)
    task = _Task(smooth, regularizer, lams, start, *limits, checks.valid)
    # Several processes would time their turns differently, and wait for each other.
    takes_turns = is_outermost() and jax.process_count() == 1
    run = _run_in_turns if takes_turns else _run_at_once
    result = run(task, PaperIteration.of(settings, like, lams.size))
    if has_invalid_input(result):
        raise ValueError("loss or its gradient is NaN or inf at init. Check args and init.")
    warn_unless_converged(result, "The minimization")
    return publish(result)


class _FunctionLoss(Loss):
    function: Closure
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    has_free_params: bool = static()

    def value(self, coef: Array) -> Array:
        return jax.vmap(lambda one: self.function(self.as_params(one)), -1)(coef).astype(coef.dtype)

    def as_params(self, coef: Array) -> Any:
        """Leading axes of `coef`, which is (…, entries, 1), lead every leaf."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(jnp.split(coef[..., 0], ends[:-1], axis=-1), self.shapes, strict=True)
        return self.structure.unflatten(x.reshape(coef.shape[:-2] + shape) for x, shape in parts)


def _flatten(name: str, prefix: Any, like: Any, dtype: Any) -> Any:
    """One value for each entry of the parameters, as (entries, 1, 1)."""
    if isinstance(like, jax.ShapeDtypeStruct):
        prefix = as_floats(name, prefix, dtype)  # a list here is an array, not a tree
    try:
        given = jax.tree.leaves(jax.tree.broadcast(prefix, like))
        pairs = zip((as_floats(name, x, dtype) for x in given), jax.tree.leaves(like), strict=True)
        parts = [xp.broadcast_to(x, leaf.shape).reshape(-1, 1, 1) for x, leaf in pairs]
    except ValueError as error:
        raise ValueError(
            f"{name} must be a pytree that matches init, or a prefix of one. {error}"
        ) from None
    return xp.concatenate(parts)


class _Task(NamedTuple):
    loss: _FunctionLoss
    regularizer: Blockwise
    lam: Any
    start: Any
    tol: Any
    max_iter: Any
    valid: Any


class _Opened(NamedTuple):
    initial: Point
    null: NullModel  # the start, without its penalized entries
    stopping: Stopping  # for fitting the null model
    null_regularizer: Blockwise | None  # None unless there are free parameters to fit


def _run_in_turns(task: _Task, solver: PaperIteration) -> Minimum:
    """In a plain call, which Ctrl-C must be able to stop."""
    task = jax.device_put(task)  # once, for all turns
    opened = _compiled_open(task)
    null = _fit_null(task, opened, solve_in_turns)
    stopping, path = _compiled_aim(task, opened, null)
    problem = Problem(task.loss, task.regularizer, stopping)
    solution = solve_in_turns(solver, problem, path, opened.initial, opened.null.final_status)
    return _compiled_report(task, solution, opened.null.final_status)


@compiled
def _run_at_once(given: _Task, solver: PaperIteration) -> Minimum:
    is_valid = _is_valid(given)

    def barred(x: Array) -> Array:
        """No NaN flows back from an invalid member. A large array would be copied for each, though."""
        is_small_float = jnp.issubdtype(x.dtype, jnp.floating) and x.size <= 2**12
        return jnp.where(is_valid, x, jax.lax.stop_gradient(x)) if is_small_float else x

    arguments = {name: getattr(given, name) for name in ("loss", "regularizer", "lam")}
    task = given._replace(**jax.tree.map(barred, arguments))
    opened = _open(task)
    stopping, path = _aim(task, opened, _fit_null(task, opened, solve_path))
    problem, final_status = Problem(task.loss, task.regularizer, stopping), opened.null.final_status
    solution = solve_path(solver, problem, path, opened.initial, final_status)
    result = _report(task, differentiable(problem, path.lams, solution), final_status)
    found = {name: getattr(result, name) for name in ("params", "objective", "kkt")}
    return result._replace(**poisoned(found, ~is_valid, arguments))


def _is_valid(task: _Task) -> Array:
    loss, start = jax.lax.stop_gradient((task.loss, task.start))
    trial = loss.evaluate(jnp.where(task.regularizer.held, 0, start))
    return task.valid & jnp.isfinite(trial.gradient.sum() + trial.loss[0])


def _open(task: _Task) -> _Opened:
    loss, regularizer = task.loss, task.regularizer
    initial = loss.evaluate(jnp.where(regularizer.held, 0, task.start))
    point = loss.evaluate(jnp.where(regularizer.penalized, 0, initial.coef))
    point = select(jnp.isfinite(point.gradient.sum() + point.loss), point, initial)
    is_valid = task.valid & jnp.isfinite(initial.gradient.sum() + initial.loss[0])
    final_status = jnp.where(is_valid, RUNNING, INVALID_INPUT)
    magnitude = jnp.abs(point.gradient).max()
    magnitude = constant(jnp.where(magnitude > 0, magnitude, jnp.abs(initial.gradient).max()))
    scale = jnp.where(magnitude > 0, magnitude, 1)
    stopping = Stopping.by_residual(task.tol, jnp.int32(_NULL_MAX_ITER), scale, point.loss[0])
    restricted = regularizer.null() if loss.has_free_params else None
    return _Opened(initial, NullModel(point, magnitude, final_status), stopping, restricted)


def _fit_null(task: _Task, opened: _Opened, solve: Callable[..., Solution]) -> Solution | None:
    if opened.null_regularizer is None:
        return None
    problem = Problem(task.loss, opened.null_regularizer, opened.stopping)
    iteration = PaperIteration.of(_DEFAULT_SOLVER, None, 1)
    path = Path(jax.device_put(np.zeros(1, task.lam.dtype)))
    return solve(iteration, problem, path, opened.null.point, opened.null.final_status)


def _aim(task: _Task, opened: _Opened, null_fit: Solution | None) -> tuple[Stopping, Path]:
    """When to stop, and where to start each λ."""
    null, lams = opened.null, task.lam.ravel()
    if null_fit is not None:
        null = null._replace(point=task.loss.evaluate(null_fit.coef[0, :, :, None]))
    scale = calibrate(Problem(task.loss, task.regularizer, opened.stopping), null)[0].scale
    stopping = Stopping.by_residual(task.tol, task.max_iter, scale, null.point.loss[0])
    starts = jnp.repeat(opened.initial.coef, len(lams), axis=-1)
    return jax.lax.stop_gradient(stopping), Path(lams, starts)


def _report(task: _Task, solution: Solution, final_status: Array) -> Minimum:
    found = solution.coef, solution.objective, solution.kkt
    coef, objective, kkt = (jnp.where(final_status == RUNNING, x, jnp.nan) for x in found)
    diagnostics = objective, kkt, solution.n_iter, solution.status.astype(int), solution.history
    result = Minimum(task.lam.ravel(), *diagnostics, params=task.loss.as_params(coef))
    return jax.tree.map(lambda leaf: leaf.reshape(task.lam.shape + leaf.shape[1:]), result)


_compiled_open, _compiled_aim, _compiled_report = compiled(_open), compiled(_aim), compiled(_report)
