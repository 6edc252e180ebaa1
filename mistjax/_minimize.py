"""`minimize`: MIST for any smooth function of a pytree."""

import math
from collections.abc import Callable
from typing import Any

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
from mistjax._jax.closure import Closure
from mistjax._jax.host import is_concrete, namespace
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled, recheck_user_code
from mistjax._jax.pytree import select, static
from mistjax._mist import MIST
from mistjax._penalties.regularizer import Regularizer
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.minimum import Minimum
from mistjax._solvers.paper.iteration import PaperIteration
from mistjax._solvers.shared.lanes import RUNNING, code
from mistjax._solvers.shared.path import Path
from mistjax._solvers.shared.problem import Loss, Problem
from mistjax._solvers.shared.stopping import Stopping
from mistjax._solvers.solve import solve_path
from mistjax._standardize import NullModel, calibrate
from mistjax._status import Status

_DEFAULT_SOLVER = MIST(acceleration="squarem")
_NULL_MAX_ITER = 3000  # the null model only sets the residual's scale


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
    dtype = max(
        (working_dtype(as_floats("init", leaf, jnp.result_type(leaf))) for leaf in leaves),
        key=lambda d: d.itemsize,
    )
    like = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(np.shape(leaf), dtype) for leaf in leaves]
    )
    function = Closure.trace(loss, like, args=args if isinstance(args, tuple) else (args,))
    if function.output_shapes != [()]:
        raise ValueError(f"loss must return one number, not shapes {function.output_shapes}.")
    if getattr(solver, "majorizer", None) == "separable":
        raise ValueError("solver: the separable majorizer is for mj.fit with the Poisson family.")

    start = _flatten("init", init, like, dtype)
    weight = _flatten(
        "penalty_weights", 1.0 if penalty_weights is None else penalty_weights, like, dtype
    )
    checks.finite("init", start, "entry")
    checks.require(weight >= 0, "penalty_weights must not be negative or NaN", weight, "entry")
    epsilon = _flatten("ridge", ridge, like, dtype)
    checks.nonnegative("ridge", epsilon, "entry")
    xp = namespace(weight, epsilon)
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(ridge)) and np.ndim(ridge) == 0:
        epsilon = xp.where(weight > 0, epsilon, 0)
    held = xp.isinf(weight)
    regularizer = Regularizer(
        options.read_penalty(checks, penalty, dtype), xp.where(held, 1, weight), held, epsilon
    )
    lams = as_floats("lam", lam, dtype)
    checks.nonnegative("lam", lams, "position")
    settings = options.read_solver(checks, solver or _DEFAULT_SOLVER, dtype)
    result = _run(
        _FunctionLoss(
            function,
            structure,
            tuple(np.shape(leaf) for leaf in leaves),
            penalty_weights is not None,
        ),
        regularizer,
        start,
        lams,
        PaperIteration.of(settings, like, lams.size),
        *options.read_limits(checks, tol, max_iter, dtype),
        checks.valid,
    )
    if (
        is_concrete(result.status)
        and (np.asarray(jax.block_until_ready(result.status)) == Status.INVALID_INPUT).any()
    ):
        raise ValueError(
            "loss or its gradient is NaN or inf at init. Check args, and start elsewhere."
        )
    warn_unless_converged(result, "The minimization")
    return result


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
        return self.structure.unflatten(
            [part.reshape(coef.shape[:-2] + shape) for part, shape in parts]
        )


def _flatten(name: str, prefix: Any, like: Any, dtype: Any) -> Any:
    """One value for each entry of the parameters, as (entries, 1, 1)."""
    if isinstance(like, jax.ShapeDtypeStruct):
        prefix = as_floats(name, prefix, dtype)  # a list here is an array, not a tree
    try:
        given = jax.tree.leaves(jax.tree.broadcast(prefix, like))
        pairs = zip((as_floats(name, x, dtype) for x in given), jax.tree.leaves(like), strict=True)
        parts = [namespace(x).broadcast_to(x, leaf.shape).reshape(-1, 1, 1) for x, leaf in pairs]
    except ValueError as error:
        raise ValueError(
            f"{name} must be a pytree that matches init, or a prefix of one. {error}"
        ) from None
    return namespace(*parts).concatenate(parts)


@compiled
def _run(
    loss: _FunctionLoss,
    regularizer: Regularizer,
    start: Array,
    lam: Array,
    solver: PaperIteration,
    tol: Array,
    max_iter: Array,
    valid: Array,
) -> Minimum:
    arguments, start = (loss, regularizer, lam), jnp.where(regularizer.held, 0, start)
    trial = jax.lax.stop_gradient(loss).evaluate(jax.lax.stop_gradient(start))
    is_valid = valid & jnp.isfinite(trial.gradient.sum() + trial.loss[0])

    def barred(x: Array) -> Array:
        """No NaN flows back from an invalid member. A large array would be copied for each, though."""
        is_small_float = jnp.issubdtype(x.dtype, jnp.floating) and x.size <= 2**12
        return jnp.where(is_valid, x, jax.lax.stop_gradient(x)) if is_small_float else x

    loss, regularizer, lam = jax.tree.map(barred, (loss, regularizer, lam))
    initial = loss.evaluate(start)
    point = loss.evaluate(jnp.where(regularizer.penalized, 0, initial.coef))
    point = select(jnp.isfinite(point.gradient.sum() + point.loss), point, initial)
    verdict = jnp.where(is_valid, RUNNING, code(Status.INVALID_INPUT))
    magnitude = jnp.abs(point.gradient).max()
    magnitude = jax.lax.stop_gradient(
        jnp.where(magnitude > 0, magnitude, jnp.abs(initial.gradient).max())
    )
    stopping = Stopping.by_residual(
        tol, max_iter, jnp.where(magnitude > 0, magnitude, 1), point.loss[0]
    )
    if loss.has_free_params:
        restricted = Problem(
            loss, regularizer.null(), stopping._replace(max_iter=jnp.int32(_NULL_MAX_ITER))
        )
        iteration = PaperIteration.of(_DEFAULT_SOLVER, None, 1)
        null_fit = solve_path(
            iteration, restricted, Path(jnp.zeros_like(point.loss)), point, verdict
        )
        point = loss.evaluate(null_fit.coef[0, :, :, None])
    scale = calibrate(Problem(loss, regularizer, stopping), NullModel(point, magnitude, verdict))[
        0
    ].scale
    stopping = jax.lax.stop_gradient(Stopping.by_residual(tol, max_iter, scale, point.loss[0]))
    problem, lams = Problem(loss, regularizer, stopping), lam.ravel()

    path = Path(lams, jnp.repeat(initial.coef, len(lams), axis=-1))
    solution = differentiable(problem, lams, solve_path(solver, problem, path, initial, verdict))
    found = [
        jnp.where(is_valid, x, jnp.nan) for x in (solution.coef, solution.objective, solution.kkt)
    ]
    coef, objective, kkt = poisoned(found, ~is_valid, arguments)
    result = Minimum(
        params=loss.as_params(coef),
        lam=lams,
        objective=objective,
        kkt=kkt,
        n_iter=solution.n_iter,
        status=solution.status.astype(int),
        history=solution.history,
    )
    return jax.tree.map(lambda leaf: leaf.reshape(lam.shape + leaf.shape[1:]), result)
