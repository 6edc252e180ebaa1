"""Soft thresholding, of single coefficients and of groups."""

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._jax.loops import fori_loop
from mistjax._jax.numerics import safe_divide, safe_sqrt
from mistjax._jax.pytree import PyTree, static


def soft_threshold(u: Array, v: Array | float) -> Array:
    """The paper's S(u; v) = sign(u) (|u| − v)₊."""
    return u - jnp.clip(u, -v, v)


class Groups(PyTree):
    """Coefficients that are penalized together. Arrays are (features, classes, lanes)."""

    leader: Array | None  # for each feature, the first feature of its group
    across_classes: bool = static()

    def total(self, x: Array) -> Array:
        """The sum over each group, repeated for each of its features."""
        if self.across_classes:
            x = x.sum(axis=1, keepdims=True)
        if self.leader is None:
            return x
        return jax.ops.segment_sum(x, self.leader, len(x))[self.leader]

    def norm(self, x: Array) -> Array:
        return safe_sqrt(self.total(x * x))

    def once(self, x: Array, shape: tuple[int, ...]) -> Array:
        """A quantity of each group, at its first coefficient, with 0 at the others."""
        if self.across_classes:
            x = jnp.where(jnp.arange(shape[1])[:, None] == 0, x, 0)
        if self.leader is None:
            return x
        return jnp.where((self.leader == jnp.arange(len(x)))[:, None, None], x, 0)

    def labels(self, n_features: int, n_classes: int) -> Array:
        """A number for each coefficient, in the order (features, classes), equal within a group."""
        leader = jnp.arange(n_features) if self.leader is None else self.leader
        own_class = jnp.arange(n_classes) * (not self.across_classes)
        return (leader[:, None] * n_classes + own_class).ravel()

    def take(self, features: Array) -> "Groups":
        if self.leader is None:
            return self
        leader = self.leader[features]
        positions = jnp.arange(len(leader), dtype=leader.dtype)
        firsts = jax.ops.segment_min(positions, leader, len(self.leader))
        return self._replace(leader=firsts[leader])

    def shrink(self, u: Array, v: Array) -> Array:
        """Soft-threshold each group's norm by v, which is constant within a group."""
        norm = self.norm(u)
        return u * safe_divide(jnp.maximum(norm - v, 0), norm)

    def shrink_unevenly(self, u: Array, v: Array) -> Array:
        """Minimize Σ (x − u)² / 2v + ‖x‖ in each group, where v varies within the group.

        The answer is x = u·r / (r + v), with r = ‖x‖ the root of ‖u / (r + v)‖ = 1. Newton's
        method on the reciprocal of that norm rises to the root from 0 without overshooting.
        """

        def refine(_: int, r: Array) -> Array:
            ratio = safe_divide(u, r + v)
            norm = self.norm(ratio)
            slope = self.total(safe_divide(ratio**2, r + v))
            return jnp.maximum(r + safe_divide((norm - 1) * norm**2, slope), 0)

        r = fori_loop(0, 16, refine, jnp.zeros_like(self.norm(u)))
        return jnp.where(v > 0, u * safe_divide(r, r + v), u)
