"""The limited-memory BFGS inverse, in the compact form of Byrd, Nocedal and Schnabel.

It takes a few products with the stored steps, where the two-loop recursion takes a kernel for each.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.pytree import PyTree

_SIZE = 12  # steps that are kept. More save few evaluations, and each costs time and memory


class Memory(PyTree):
    """Steps s and the changes y that they made to a gradient, each pair scaled so that s·y = 1."""

    steps: Array  # (pairs, entries), in a ring
    changes: Array
    # Of the matrix of sᵢ·yⱼ for each i no newer than j. A pair that is not in use has zeros.
    inverse: Array
    count: Array

    @classmethod
    def empty(cls, like: Array) -> Self:
        pairs = jnp.zeros((_SIZE, like.size), like.dtype)
        return cls(pairs, pairs, jnp.zeros((_SIZE, _SIZE), like.dtype), jnp.int32(0))

    def cleared(self, where: Array) -> Self:
        count = jnp.where(where, 0, self.count)
        return self._replace(inverse=jnp.where(where, 0, self.inverse), count=count)

    def with_pair(self, step: Array, change: Array, product: Array, is_sound: Array) -> Self:
        """`product` is s·y. The oldest pair goes, even if the new one is not sound."""
        slot = self.count % _SIZE
        pair = (jnp.where(is_sound, x * lax.rsqrt(product), 0) for x in (step, change))
        step, change = map(jnp.ravel, pair)
        steps = lax.dynamic_update_index_in_dim(self.steps, step, slot, 0)
        changes = lax.dynamic_update_index_in_dim(self.changes, change, slot, 0)
        # A triangular matrix's inverse loses its first row and gains a last column as it does.
        is_new = jnp.arange(_SIZE) == slot
        kept = jnp.where(is_new | is_new[:, None], 0, self.inverse)
        column = (is_new & is_sound) - (kept * (steps @ change)).sum(axis=1)
        inverse = jnp.where(is_new, column[:, None], kept)
        return type(self)(steps, changes, inverse, self.count + is_sound)

    def solve(self, gradient: Array, diagonal: Array) -> Array:
        """The inverse Hessian times `gradient`. `diagonal` is that inverse before any pair."""
        flat = gradient.ravel()
        first = (self.inverse * (self.steps @ flat)).sum(axis=1)
        rest = diagonal.ravel() * (flat - first @ self.changes)
        second = (self.inverse * (first - self.changes @ rest)[:, None]).sum(axis=0)
        return (rest + second @ self.steps).reshape(gradient.shape)
