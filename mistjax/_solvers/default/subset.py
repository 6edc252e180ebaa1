"""Some of the features, in a buffer of fixed capacity."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.sparse import Sparse
from mistjax._designs.standardized import Standardized
from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_max
from mistjax._jax.pytree import PyTree, static
from mistjax._solvers.shared.problem import Problem


class Subset(PyTree):
    features: Array  # in each slot
    slot_of: Array  # for each feature; −1 if it is in no slot that is in use
    count: Array  # the slots in use, which fill whole tiles
    width: int = static()  # of a tile

    @classmethod
    def top(cls, score: Array, count: Array, capacity: int, width: int) -> "Subset":
        """The `count` features of highest score, and the next ones until their last tile is full."""
        padded = jnp.pad(score, (0, max(0, capacity - len(score))), constant_values=-jnp.inf)
        features = lax.top_k(padded, capacity)[1]
        count, slots = (
            jnp.minimum(_whole_tiles(count, width), capacity),
            jnp.arange(capacity, dtype=jnp.int32),
        )
        slot_of = jnp.full(len(score), -1, jnp.int32)
        slot_of = slot_of.at[features].set(
            jnp.where(slots < count, slots, -1), mode="drop", unique_indices=True
        )
        return cls(features, slot_of, count.astype(jnp.int32), width)

    @classmethod
    def empty(cls, n_features: int, capacity: int, width: int) -> "Subset":
        return cls(
            jnp.zeros(capacity, jnp.int32), jnp.full(n_features, -1, jnp.int32), jnp.int32(0), width
        )

    def renewed(self, is_wanted: Array, rank: Array) -> tuple["Subset", Array]:
        """A set with the wanted features, and how many of these slots it leaves in place.

        Newcomers are appended, unless that gives a quarter more than starting afresh. Otherwise
        features go by `rank`, which is in [0, 1].
        """
        capacity, is_old = len(self.features), self.slot_of >= 0
        n_wanted, n_new = jnp.stack([is_wanted, is_wanted & ~is_old]).sum(axis=1, dtype=jnp.int32)
        most = jnp.minimum(_whole_tiles(n_wanted, self.width) * 5 // 4, capacity)
        appends = (_whole_tiles(self.count + n_new, self.width) <= most) | (n_new == 0) & (
            n_wanted == 0
        )
        score = jnp.where(appends & is_old, 4 + capacity - self.slot_of, 2 * is_wanted + rank)
        count = jnp.where(appends, self.count + n_new, n_wanted)
        subset = Subset.top(score.astype(jnp.float32), count, capacity, self.width)
        return subset, jnp.where(appends, self.count, 0)

    @property
    def in_use(self) -> Array:
        return (jnp.arange(len(self.features)) < self.count) & (self.features < len(self.slot_of))

    def columns(
        self, design: Standardized, old: Tiles | None = None, n_kept: Array | int = 0
    ) -> Standardized | Tiles:
        """A dense X is gathered into `old`, after the `n_kept` features that are there already."""
        if isinstance(design.raw, Sparse):
            return design.take(self.features, self.slot_of)
        old = old or Tiles.empty(
            design.shape[0], len(self.features), self.width, design.center.dtype
        )
        first, last = (
            -batch_max(-jnp.int32(n_kept)) // self.width,
            batch_max(self.count) // self.width,
        )
        return old.filled(design, self.features, first, last)

    def restrict(self, problem: Problem, columns: Standardized | Tiles) -> Problem:
        regularizer = problem.regularizer.take(self.features)
        return problem._replace(
            loss=problem.loss._replace(design=columns),
            regularizer=regularizer._replace(held=regularizer.held | ~self.in_use[:, None, None]),
        )

    def gather(self, full: Array) -> Array:
        return jnp.where(self.in_use[:, None, None], full[self.features], 0)

    def scatter(self, full: Array, part: Array) -> Array:
        taken = part.at[jnp.maximum(self.slot_of, 0)].get(mode="promise_in_bounds")
        return jnp.where(self.slot_of[:, None, None] >= 0, taken, full)


def _whole_tiles(count: Array, width: int) -> Array:
    return (count + width - 1) // width * width
