"""`minimize`: MIST for any smooth function of a pytree."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._fit import PenaltyLike
from mistjax._implicit import differentiable
from mistjax._inputs import options
from mistjax._inputs.checks import Checks, as_floats
from mistjax._inputs.matrix import working_dtype
from mistjax._jax.closure import Closure
from mistjax._jax.compiling import compiled
from mistjax._jax.host import namespace
from mistjax._jax.pytree import select, static
from mistjax._penalties.regularizer import Regularizer
from mistjax._results.diagnostics import has_invalid, warn_unless_converged
from mistjax._results.minimum import Minimum
from mistjax._solvers.lanes import RUNNING, code
from mistjax._solvers.mist import MIST, PaperIteration
from mistjax._solvers.null import largest_gradient
from mistjax._solvers.path import Course
from mistjax._solvers.problem import Loss, Problem
from mistjax._solvers.solve import Task, solve
from mistjax._status import Status

_DEFAULT_SOLVER = MIST(acceleration="squarem")
_NULL_MAX_ITER = 3000  # the null model only sets the residual's scale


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
        tol: As for `fit`.
        max_iter: The most applications of the MM map; 100,000 by default.

    >>> def loss(params, target):
    ...     return jnp.sum((params["w"] - target) ** 2) / 2
    >>> mj.minimize(loss, {"w": jnp.zeros(2)}, 1.0, args=(jnp.array([3.0, 0.5]),)).params["w"].tolist()
    [2.0, 0.0]
    """
    checks = Checks()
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
        options.read_solver(checks, solver or _DEFAULT_SOLVER, like, dtype),
        *options.read_limits(checks, tol, max_iter, dtype),
        checks.valid,
    )
    if has_invalid(result):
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
    initial = loss.evaluate(jnp.where(regularizer.held, 0, start))
    null = loss.evaluate(jnp.where(regularizer.penalized, 0, initial.coef))
    null = select(jnp.isfinite(null.gradient.sum() + null.loss), null, initial)
    is_valid = valid & jnp.isfinite(initial.gradient.sum() + initial.loss[0])
    verdict = jnp.where(is_valid, RUNNING, code(Status.INVALID_INPUT))
    magnitude = jnp.abs(null.gradient).max()
    magnitude = jnp.where(magnitude > 0, magnitude, jnp.abs(initial.gradient).max())
    problem = Problem(
        loss, regularizer, jnp.where(magnitude > 0, magnitude, 1), null.loss[0], tol, max_iter
    )
    if loss.has_free_params:
        restricted = problem._replace(
            regularizer=regularizer.null(), max_iter=jnp.int32(_NULL_MAX_ITER)
        )
        task = Task(
            restricted,
            Course(jnp.zeros_like(null.loss)),
            null,
            verdict,
            _DEFAULT_SOLVER._method(None, tol.dtype),
            1,
        )
        null = loss.evaluate(solve(task).coef[0, :, :, None])
    problem = problem._replace(
        scale=largest_gradient(regularizer, null, magnitude), null_loss=null.loss[0]
    )

    lams = lam.ravel()
    course = Course(lams, jnp.repeat(initial.coef, len(lams), axis=-1))
    solution = differentiable(
        problem, lams, solve(Task(problem, course, initial, verdict, solver, len(lams)))
    )
    spoiled = jnp.where(is_valid, 1, jnp.nan).astype(lams.dtype)
    result = Minimum(
        params=loss.as_params(solution.coef * spoiled),
        lam=lams,
        objective=solution.objective * spoiled,
        kkt=solution.kkt * spoiled,
        n_iter=solution.n_iter,
        status=solution.status.astype(int),
        history=solution.history,
    )
    return jax.tree.map(lambda leaf: leaf.reshape(lam.shape + leaf.shape[1:]), result)
