"""The matrix D whose rows a penalty acts on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mistjax._designs.dense import Dense
from mistjax._designs.sparse import Sparse
from mistjax._jax.numerics import safe_sqrt
from mistjax._jax.pytree import PyTree, static


class Ends(NamedTuple):
    """Of each row of D."""

    first: Array  # column with a nonzero entry
    last: Array
    is_link: Array  # whether it is 0 just where its two ends are equal, or its one end is 0


class PenaltyMatrix(PyTree):
    """A = D·diag(factor), for coefficients of which the features' come first.

    Vectors are stacked as (features or rows, classes, lanes).
    """

    raw: Dense | Sparse
    # The most that a row's ends lie apart, but for a few rows. None if that is far, or unknown.
    bandwidth: int | None = static()
    is_graph: bool = static()  # whether it is known that few rows have more than two entries
    factor: Array | None = None  # from the solver's units to those of X

    @property
    def n_rows(self) -> int:
        return self.raw.shape[0]

    @property
    def n_features(self) -> int:
        return self.raw.shape[1] - 1

    def slopes(self, coef: Array) -> Array:
        """The coefficients that D acts on."""
        return self._scaled(coef[: self.n_features])

    def matvec(self, coef: Array) -> Array:
        return self.raw.matvec(_padded(self.slopes(coef), self.n_features + 1))

    def rmatvec(self, rows: Array, size: int) -> Array:
        """With zeros after the features', up to `size`."""
        return _padded(self._scaled(self.raw.rmatvec(rows)[:-1]), size)

    def absolute(self) -> "PenaltyMatrix":
        return self._replace(raw=self.raw._replace(values=jnp.abs(self.raw.values)))

    def squared(self) -> "PenaltyMatrix":
        factor = None if self.factor is None else self.factor**2
        return self._replace(raw=self.raw.squared(), factor=factor)

    def row_norms(self) -> Array:
        ones = jnp.ones((self.n_features, 1, 1), self.raw.values.dtype)
        return safe_sqrt(self.squared().matvec(ones))

    def touches(self, rows: Array, size: int) -> Array:
        """For each coefficient, whether it has an entry in any of these rows."""
        rows = jnp.broadcast_to(rows, (self.n_rows, *rows.shape[1:]))
        return self.absolute().rmatvec(rows.astype(self.raw.values.dtype), size) > 0

    def ends(self) -> Ends:
        raw, p = self.raw, self.n_features
        is_entry = raw.values != 0
        cols = raw.cols if isinstance(raw, Sparse) else jnp.arange(p, dtype="int32")
        firsts, lasts = jnp.where(is_entry, cols, p - 1), jnp.where(is_entry, cols, 0)
        terms = jnp.stack([is_entry.astype(raw.values.dtype), raw.values], axis=-1)
        if isinstance(raw, Sparse):
            first = jax.ops.segment_min(firsts, raw.rows, self.n_rows).clip(max=p - 1)
            last = jax.ops.segment_max(lasts, raw.rows, self.n_rows).clip(min=0)
            count, total = jax.ops.segment_sum(terms, raw.rows, self.n_rows).T
        else:
            first, last, (count, total) = firsts.min(axis=1), lasts.max(axis=1), terms.sum(axis=1).T
        return Ends(first, last, (count == 1) | ((count == 2) & (total == 0)))

    def _scaled(self, x: Array) -> Array:
        return x if self.factor is None else x * self.factor[:, None, None]


def _padded(x: Array, size: int) -> Array:
    return jnp.pad(x, ((0, size - len(x)), (0, 0), (0, 0)))
