"""A gradient that can be differentiated in both modes, though its function has only reverse mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._jax.closure import Closure
from mistjax._jax.loops import vary, varying_like
from mistjax._jax.numerics import epsilon, library_settings, safe_divide
from mistjax._jax.tangents import moving_leaves, pointwise_linear, value_and_gradient, with_leaves

_Leaves = dict[int, Array]
_Gradient = Callable[[_Leaves], _Leaves]


def value_and_grad(function: Closure, x: Array) -> tuple[Array, Array]:
    return (_with_own_rule if function.has_custom_vjp else _plainly)(function, x)


def _plainly(function: Closure, x: Array) -> tuple[Array, Array]:
    return value_and_gradient(lambda x: function(x).astype(x.dtype), x)


_with_own_rule = jax.custom_jvp(_plainly)


@functools.partial(_with_own_rule.defjvp, symbolic_zeros=True)
@library_settings()
def _rule(primals: tuple[Closure, Array], tangents: Any) -> Any:
    """The Hessian in x and all that moves is symmetric, so one product serves both modes."""
    leaves, moving = jax.tree.leaves(primals), moving_leaves(tangents)
    x = len(leaves) - 1
    # Reverse mode needs even the zeros to be a linear function of the tangents.
    zero = next(iter(moving.values())).ravel()[:0].sum().real.astype(leaves[x].dtype)
    moving = {x: jnp.broadcast_to(zero, leaves[x].shape)} | moving
    at = {i: leaves[i] for i in moving}

    def loss(moved: _Leaves) -> Array:
        function, x = with_leaves(primals, moved)
        return function(x).astype(x.dtype)

    gradient = jax.grad(loss)
    with varying_like(primals):
        at, moving = vary((at, moving))
        has_forward, has_reverse = (_works(way, gradient, at) for way in (_forward, _reverse))
        if has_forward and has_reverse:  # and so JAX's own rule, which has every order
            (value, slopes), (rise, change) = jax.jvp(jax.value_and_grad(loss), (at,), (moving,))
            return (value, slopes[x]), (rise, change[x])
        way = _forward if has_forward else _reverse if has_reverse else _by_differences
        at = _last_order(at)
        slopes = gradient(at)
        rise = sum((slopes[i] * moving[i]).sum().real.astype(leaves[x].dtype) for i in at)
        change = pointwise_linear(functools.partial(way, gradient, at), moving)
        return _with_own_rule(*primals), (rise, change[x])


def _forward(gradient: _Gradient, at: _Leaves, v: _Leaves) -> _Leaves:
    return jax.jvp(gradient, (at,), (v,))[1]


def _reverse(gradient: _Gradient, at: _Leaves, v: _Leaves) -> _Leaves:
    return jax.vjp(gradient, at)[1](v)[0]


def _by_differences(gradient: _Gradient, at: _Leaves, v: _Leaves) -> _Leaves:
    """Central differences, over a step that moves no array by more than ε^⅓ of its size."""

    def inverse_step(x: Array, move: Array) -> Array:
        size = jnp.abs(x).max(initial=0)
        return jnp.abs(move).max(initial=0) / jnp.where(size > 0, size, 1) / epsilon(x) ** (1 / 3)

    inverse = functools.reduce(jnp.maximum, (inverse_step(at[i], v[i]) for i in at))

    def at_end(sign: Array) -> _Leaves:
        moves = {i: (sign * safe_divide(v[i], inverse)).astype(x.dtype) for i, x in at.items()}
        return gradient(jax.tree.map(jnp.add, at, moves))

    ends = jax.lax.map(at_end, jnp.array([1, -1], "int8"))
    return {i: ((x[0] - x[1]) * inverse / 2).astype(x.dtype) for i, x in ends.items()}


def _works(way: Callable[..., _Leaves], gradient: _Gradient, at: _Leaves) -> bool:
    """Forward mode traces through a `custom_vjp`, and leaves a primitive that cannot be run."""
    try:
        return "custom_lin" not in str(jax.make_jaxpr(functools.partial(way, gradient))(at, at))
    except Exception:  # each library refuses in its own way
        return False


@jax.custom_jvp
def _last_order(leaves: _Leaves) -> _Leaves:
    return leaves


@_last_order.defjvp
def _refuse(*_: Any) -> Any:
    raise ValueError("A loss that has only reverse mode gives its minimum first derivatives only.")
