"""The MIST step as an optax transformation, for sparse layers inside a larger model."""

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
from mistjax._jax.numerics import library_settings
from mistjax._penalties.regularizer import Regularizer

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
) -> optax.GradientTransformation:
    """Soft-threshold the step of a plain gradient method, as the last link of a chain.

    The parameters become S(θ + update; lr·p′(|θ|)) / (1 + 2·lr·λε). That is right after
    `optax.sgd(learning_rate)`. After Adam, or any optimizer that scales each coordinate, the
    threshold must be scaled too: use `mist`. The arguments are those of `mist`.
    """
    return _proximal(
        optax.identity(), lambda _: 1.0, learning_rate, lam, penalty, ridge, penalty_weights, mask
    )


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
) -> optax.GradientTransformation:
    """A gradient step and a soft threshold, which leaves exact zeros after `apply_updates`.

    With the step s = learning_rate·D for a diagonal preconditioner D, the parameters become
    S(θ − s·g; s·p′(|θ|; λω)) / (1 + 2sλε). Since the threshold is scaled as the gradient is, the
    fixed points are the stationary points of loss + penalty, whatever D is. Pass the gradient of
    the loss alone, and the parameters, to `update`.

    Args:
        learning_rate: A number or a schedule.
        lam: λ: a number or a schedule.
        penalty: As for `mj.fit`.
        ridge: ε.
        penalty_weights: ω: a pytree like the parameters, or a prefix of one.
        mask: Which leaves are penalized: a prefix tree of booleans, or a function of the
            parameters that gives one. The other leaves take the plain step.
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
        scale_by, preconditioner = optax.identity(), lambda _: 1.0
    elif scale_by == "adam":
        # A step that grows without limit as the gradient dies would never settle.
        scale_by, preconditioner = optax.scale_by_amsgrad(), adam_preconditioner()
    if isinstance(scale_by, str) or preconditioner is None:
        raise ValueError(
            "scale_by must be None, 'adam', or a transformation given with its preconditioner."
        )
    inner = optax.chain(scale_by, optax.scale_by_learning_rate(learning_rate))
    return _proximal(
        inner,
        lambda state: preconditioner(state[0]),
        learning_rate,
        lam,
        penalty,
        ridge,
        penalty_weights,
        mask,
    )


def adam_preconditioner(
    b2: float = 0.999, eps: float = 1e-8, eps_root: float = 0.0
) -> Preconditioner:
    """D = 1 / (√v̂ + ε), from the state of `optax.scale_by_adam` or `scale_by_amsgrad` with these settings."""

    def diagonal(state: Any) -> optax.Params:
        moment = (
            state.nu_max
            if hasattr(state, "nu_max")
            else optax.tree.bias_correction(state.nu, b2, state.count)
        )
        return jax.tree.map(lambda v: 1 / (jnp.sqrt(v + eps_root) + eps), moment)

    return diagonal


def _proximal(
    inner: optax.GradientTransformation,
    preconditioner: Preconditioner,
    learning_rate: optax.ScalarOrSchedule,
    lam: optax.ScalarOrSchedule,
    penalty: PenaltyLike,
    ridge: float,
    penalty_weights: Any,
    mask: Any,
) -> optax.GradientTransformation:
    checks = Checks()
    read_penalty(checks, penalty, np.float32)
    for name, value in (("learning_rate", learning_rate), ("lam", lam), ("ridge", ridge)):
        if not callable(value):
            checks.nonnegative(name, as_array(value))
    for weight in jax.tree.leaves(penalty_weights):
        checks.require(as_array(weight) >= 0, "penalty_weights must not be negative or NaN")

    def init(params: optax.Params) -> ThresholdState:
        return ThresholdState(jnp.zeros((), jnp.int32), inner.init(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, Any]:
        if params is None:
            raise ValueError(
                "Thresholding needs the parameters: call update(gradients, state, params)."
            )
        updates, inner_state = inner.update(updates, state.inner, params)
        rate, level = (x(state.count) if callable(x) else x for x in (learning_rate, lam))

        @library_settings()
        def one_leaf(
            theta: Array, move: Array, diagonal: Array, weight: Any, is_penalized: Any
        ) -> Array:
            weight = jnp.where(is_penalized, jnp.asarray(weight, theta.dtype), 0)
            held, lam = jnp.isinf(weight), jnp.asarray(level, theta.dtype)
            function = read_penalty(Checks(), penalty, theta.dtype)
            regularizer = Regularizer(
                function, jnp.where(held, 1, weight), held, jnp.where(weight > 0, ridge, 0)
            )
            moved = regularizer.threshold(theta + move, rate * diagonal, theta, lam)
            return moved.astype(theta.dtype) - theta  # θ + (0 − θ) is exactly 0

        chosen = True if mask is None else mask(params) if callable(mask) else mask
        per_leaf = (
            jax.tree.broadcast(x, params)
            for x in (preconditioner(inner_state), penalty_weights, chosen)
        )
        return jax.tree.map(one_leaf, params, updates, *per_leaf), ThresholdState(
            optax.safe_increment(state.count), inner_state
        )

    return optax.GradientTransformation(init, update)
