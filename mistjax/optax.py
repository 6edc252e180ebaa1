"""The MIST step as an optax transformation, for sparse layers inside a larger model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from mistjax._fit import PenaltyLike
from mistjax._inputs.checks import Checks, as_array
from mistjax._inputs.options import read_penalty
from mistjax._jax.numerics import library_settings, safe_divide
from mistjax._problem.blockwise import Blockwise
from mistjax._traits import Scope

__all__ = ["ThresholdState", "adam_preconditioner", "mist", "threshold"]

Preconditioner = Callable[[optax.OptState], optax.Params]


class ThresholdState(NamedTuple):
    """The step count, for schedules, and the state of the optimizer inside."""

    count: chex.Array
    inner: optax.OptState


def threshold(
    learning_rate: optax.ScalarOrSchedule,
    lam: optax.ScalarOrSchedule,
    *,
    penalty: PenaltyLike = "lasso",
    ridge: float = 0.0,
    penalty_weights: Any = 1.0,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Soft-threshold the step of a plain gradient method, as the last link of a chain.

    The parameters become S(θ + update; lr·p′(|θ|)) / (1 + 2·lr·λε). That is right after
    `optax.sgd(learning_rate)`. After Adam, or any optimizer that scales each coordinate, the
    threshold must be scaled too: use `mist`. The arguments are those of `mist`.
    """
    terms = _Terms(lam, penalty, ridge, penalty_weights, mask)
    return _proximal(optax.identity(), None, learning_rate, terms)


def mist(
    learning_rate: optax.ScalarOrSchedule,
    lam: optax.ScalarOrSchedule,
    *,
    penalty: PenaltyLike = "lasso",
    ridge: float = 0.0,
    penalty_weights: Any = 1.0,
    mask: Any = None,
    scale_by: str | optax.GradientTransformation | None = None,
    preconditioner: Preconditioner | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A gradient step and a soft threshold, which leaves exact zeros after `apply_updates`.

    With the step s = learning_rate·D for a diagonal preconditioner D, the parameters become
    S(θ − s·g; s·p′(|θ|; λω)) / (1 + 2sλε). Since the threshold is scaled as the gradient is, the
    fixed points are the stationary points of loss + penalty, whatever D is. Pass the gradient of
    the loss alone, and the parameters, to `update`; its extra keywords go to `scale_by`.

    An adaptive D is huge where the gradients have been near 0. So D is held to what `scale_by`
    gives a first gradient as large as the penalty's own, or to the reciprocal of that gradient if
    it is more. Under Adam, the penalty then moves a weight by at most `learning_rate` in a step.

    Args:
        learning_rate: A number or a schedule.
        lam: λ: a number or a schedule.
        penalty: As for `mj.fit`.
        ridge: ε.
        penalty_weights: ω: a pytree like the parameters, or a prefix of one.
        mask: Which leaves are penalized: a prefix tree of booleans, or a function of the
            parameters that gives one. As in optax, a tree whose leaves are not callable is never
            called, though it be an Equinox module. The other leaves take the plain step.
        scale_by: None for the plain gradient, "adam", or a transformation such as
            `optax.scale_by_rms()` that turns the gradient g into about D·g.
        preconditioner: With such a transformation, a function from its new state to D.

    >>> import optax, mistjax.optax
    >>> optimizer, params = mistjax.optax.mist(1.0, lam=1.0), jnp.zeros(2)
    >>> updates, _ = optimizer.update(jnp.array([-3.0, 0.5]), optimizer.init(params), params)
    >>> optax.apply_updates(params, updates).tolist()
    [2.0, 0.0]
    """
    if scale_by is None:
        scale_by, preconditioner = optax.identity(), None
    elif scale_by == "adam":
        # A step that grows without limit as the gradient dies would never settle.
        scale_by, preconditioner = optax.scale_by_amsgrad(), adam_preconditioner()
    elif isinstance(scale_by, str) or preconditioner is None:
        raise ValueError(
            "scale_by must be None, 'adam', or a transformation given with its preconditioner."
        )
    inner = optax.chain(scale_by, optax.scale_by_learning_rate(learning_rate))
    diagonal_of = None if preconditioner is None else lambda state: preconditioner(state[0])
    terms = _Terms(lam, penalty, ridge, penalty_weights, mask)
    return _proximal(inner, diagonal_of, learning_rate, terms)


def adam_preconditioner(
    b2: float = 0.999, eps: float = 1e-8, eps_root: float = 0.0
) -> Preconditioner:
    """D = 1 / (√v̂ + ε), from the state of `optax.scale_by_adam` or `scale_by_amsgrad` with these settings."""

    def diagonal(state: Any) -> optax.Params:
        has_max = hasattr(state, "nu_max")
        moment = state.nu_max if has_max else optax.tree.bias_correction(state.nu, b2, state.count)
        return jax.tree.map(lambda v: 1 / (jnp.sqrt(v + eps_root) + eps), moment)

    return diagonal


class _Terms(NamedTuple):
    """The penalty, as the user gave it."""

    lam: optax.ScalarOrSchedule
    penalty: PenaltyLike
    ridge: float
    weights: Any
    mask: Any

    def check(self, checks: Checks) -> None:
        Scope("mistjax.optax").require(read_penalty(checks, self.penalty, np.float32)._traits)
        checks.nonnegative("ridge", as_array(self.ridge))
        if not callable(self.lam):
            checks.nonnegative("lam", as_array(self.lam))
        for weight in jax.tree.leaves(self.weights):
            checks.require(as_array(weight) >= 0, "penalty_weights must not be negative or NaN")

    def regularizers(self, params: optax.Params) -> Any:
        """One in the place of each leaf."""

        def for_leaf(theta: Array, weight: Any, is_penalized: Any) -> Blockwise:
            weight = jnp.where(is_penalized, jnp.asarray(weight, theta.dtype), 0)
            penalty = read_penalty(Checks(), self.penalty, theta.dtype)
            held, ridge = jnp.isinf(weight), jnp.where(weight > 0, self.ridge, 0)
            return Blockwise(held, None, None, penalty, jnp.where(held, 1, weight), ridge)

        mask: Any = True if self.mask is None else self.mask
        mask = mask(params) if _is_function(mask) else mask
        weights = _for_each_leaf("penalty_weights", self.weights, params)
        return _map_leaves(for_leaf, params, weights, _for_each_leaf("mask", mask, params))


def _proximal(
    inner: optax.GradientTransformation,
    diagonal_of: Preconditioner | None,
    learning_rate: optax.ScalarOrSchedule,
    terms: _Terms,
) -> optax.GradientTransformationExtraArgs:
    """The step of `inner`, thresholded. `diagonal_of` reads D from its state; None is D = 1."""
    checks, inner = Checks(), optax.with_extra_args_support(inner)
    terms.check(checks)
    if not callable(learning_rate):
        checks.nonnegative("learning_rate", as_array(learning_rate))

    def init(params: optax.Params) -> ThresholdState:
        return ThresholdState(jnp.zeros((), jnp.int32), inner.init(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra_args: Any
    ) -> tuple[optax.Updates, Any]:
        if params is None:
            raise ValueError(
                "Thresholding needs the parameters: call update(gradients, state, params)."
            )
        # Equinox gives None as the gradient of what is not trained.
        params = jax.tree.map(lambda g, x: g if g is None else x, updates, params, is_leaf=_is_none)
        moves, inner_state = inner.update(updates, state.inner, params, **extra_args)
        rate, lam = (x(state.count) if callable(x) else x for x in (learning_rate, terms.lam))
        regularizers = terms.regularizers(params)
        diagonals = _for_each_leaf("D", 1.0, params)

        if diagonal_of is not None:
            pulls = _map_leaves(functools.partial(_pull, lam), params, regularizers)
            _, pulled_state = inner.update(pulls, inner.init(params), params, **extra_args)
            wanted = _for_each_leaf("preconditioner", diagonal_of(inner_state), params)
            for_pulls = _for_each_leaf("preconditioner", diagonal_of(pulled_state), params)
            diagonals = _map_leaves(_limited, pulls, wanted, for_pulls)
            moves = _map_leaves(_slowed, moves, wanted, diagonals)

        step = functools.partial(_thresholded, rate, lam)
        moves = _map_leaves(step, params, regularizers, moves, diagonals)
        return moves, ThresholdState(optax.safe_increment(state.count), inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _pull(lam: Any, theta: Array, regularizer: Blockwise) -> Array:
    """The size of the penalty's gradient; at 0, of its largest subgradient."""
    lam = jnp.asarray(lam, theta.dtype)
    pull = regularizer.tangent(theta, lam).of_blocks
    pull = pull + regularizer.ridge_curvature(lam) * jnp.abs(theta)
    return pull.astype(theta.dtype)


def _limited(pull: Array, diagonal: Any, diagonal_for_pull: Any) -> Array:
    # 1 / pull keeps the limit above 0, whatever a first step does, as in a warm-up.
    limit = jnp.maximum(diagonal_for_pull, safe_divide(1, pull))
    return jnp.where((pull > 0) & (diagonal > limit), limit, diagonal)


def _slowed(move: Array, wanted: Any, diagonal: Array) -> Array:
    """The gradient's step under the limited D. Both steps must share one D, or fixed points move."""
    is_limited = diagonal < wanted
    return move * jnp.where(is_limited, diagonal, 1) / jnp.where(is_limited, wanted, 1)


def _thresholded(
    rate: Any, lam: Any, theta: Array, regularizer: Blockwise, move: Array, diagonal: Any
) -> Array:
    step = rate * jnp.where(jnp.isinf(diagonal), 0, diagonal)  # inf only where nothing pulls
    lam = jnp.asarray(lam, theta.dtype)
    moved = regularizer.threshold(theta + move, step, regularizer.tangent(theta, lam), lam)
    return moved.astype(theta.dtype) - theta  # θ + (0 − θ) is exactly 0


@library_settings()
def _map_leaves(function: Callable[..., Any], *trees: Any) -> Any:
    return jax.tree.map(function, *trees)


def _is_function(mask: Any) -> bool:
    leaves = jax.tree.leaves(mask)
    return bool(leaves) and all(map(callable, leaves))


def _is_none(node: Any) -> bool:
    return node is None


def _for_each_leaf(name: str, prefix: Any, params: optax.Params) -> Any:
    """As `jax.tree.broadcast`, but `prefix` may have values where the parameters have None."""

    def repeat(value: Any, subtree: Any) -> Any:
        if value is None and jax.tree.leaves(subtree):
            raise ValueError("It has None in the place of a parameter.")
        return jax.tree.map(lambda _: value, subtree)

    try:
        return jax.tree.map(repeat, prefix, params, is_leaf=_is_none)
    except ValueError as error:
        raise ValueError(
            f"{name} must have the structure of the parameters, or a prefix of it. {error}"
        ) from None
