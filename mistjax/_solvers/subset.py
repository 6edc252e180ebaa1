"""Some of the features, in a buffer of fixed capacity."""

import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.standardized import Standardized
from mistjax._designs.tiles import Tiles
from mistjax._jax.batching import batch_max
from mistjax._jax.pytree import PyTree, select, static
from mistjax._solvers.problem import Problem


class Subset(PyTree):
    features: Array
    count: Array  # the slots in use
    width: int = static()  # of a tile
    n_features: int = static()

    @classmethod
    def top(cls, score: Array, capacity: int, width: int) -> "Subset":
        """The features in order of falling score."""
        padded = jnp.pad(score, (0, max(0, capacity - len(score))), constant_values=-jnp.inf)
        return cls(lax.top_k(padded, capacity)[1], jnp.int32(capacity), width, len(score))

    def first(self, count: Array) -> "Subset":
        """`count` features, and the next ones until their last tile is full."""
        return self._replace(count=-(-count // self.width) * self.width)

    def after(self, old: "Subset", count: Array) -> tuple["Subset", Array]:
        """A set with the first `count` features, and how many tiles of `old` it leaves in place.

        Newcomers are appended to `old`, unless that gives a quarter more than starting afresh.
        """
        capacity = len(self.features)
        slots = jnp.arange(capacity, dtype=jnp.int32)
        is_old = jnp.zeros(max(self.n_features, capacity), bool)
        is_new = ~is_old.at[old.features].max(slots < old.count)[self.features]
        place = jnp.where(is_new, old.count + jnp.cumsum(is_new, dtype=jnp.int32) - 1, capacity)
        n_new = batch_max((is_new & (slots < count)).sum(dtype=jnp.int32))
        longer = old._replace(features=old.features.at[place].set(self.features, mode="drop"))
        longer, afresh = longer.first(old.count + n_new), self.first(count)
        appends = longer.count <= jnp.minimum(afresh.count * 5 // 4, capacity)
        return select(appends, longer, afresh), jnp.where(appends, old.count // self.width, 0)

    @property
    def in_use(self) -> Array:
        return (jnp.arange(len(self.features)) < self.count) & (self.features < self.n_features)

    def columns(self, problem: Problem, kept: Tiles | None = None) -> Standardized | Tiles:
        return problem.design.take(self.features, self.count, self.width, kept)

    def restrict(self, problem: Problem, columns: Tiles | None = None) -> Problem:
        """The problem on these features, whose columns are gathered unless they are given."""
        regularizer = problem.regularizer.take(self.features)
        return problem._replace(
            loss=problem.loss._replace(design=columns or self.columns(problem)),
            regularizer=regularizer._replace(held=regularizer.held | ~self.in_use[:, None, None]),
        )

    def gather(self, full: Array) -> Array:
        return jnp.where(self.in_use[:, None, None], full[self.features], 0)

    def scatter(self, full: Array, part: Array) -> Array:
        return full.at[jnp.where(self.in_use, self.features, len(full))].set(part, mode="drop")
