"""A sparse matrix, as coordinates."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_max
from mistjax._jax.pytree import PyTree, static

_RUN = 8192  # entries multiplied at a time, so that their products stay in cache
_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Sparse(PyTree):
    """Entries without duplicates, padded with zeros. The last column is the intercept's."""

    values: Array
    rows: Array
    cols: Array
    shape: tuple[int, int] = static()
    n_live: Array | None = None  # in a working set, all later entries are zero

    @property
    def n_stored(self) -> int:
        return self.values.size

    def matvec(self, coef: Array) -> Array:
        return self._multiply(coef, self.cols, self.rows, self.shape[0])

    def rmatvec(self, rows: Array) -> Array:
        return self._multiply(rows, self.rows, self.cols, self.shape[1])

    def squared(self) -> "Sparse":
        return self._replace(values=self.values**2)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each stored column. A constant has variance ≤ 0."""
        p = self.shape[1] - 1
        weight = jnp.where(self.values != 0, weights[self.rows], 0)
        terms = jnp.stack([weight * self.values, weight, (weight > 0).astype(weight.dtype)], axis=1)
        mean, covered, count = jax.ops.segment_sum(terms, self.cols, p).T
        has_zeros = count < (weights > 0).sum()
        spread = jax.ops.segment_sum(weight * (self.values - mean[self.cols]) ** 2, self.cols, p)
        variance = spread + jnp.where(has_zeros, 1 - covered, 0) * mean**2
        rounding = (len(weights) ** 0.5 * 8 * jnp.finfo(mean.dtype).eps * mean) ** 2
        return mean, jnp.where(has_zeros | (variance > rounding), variance, 0)

    def take(self, features: Array, count: Array) -> "Sparse":
        """The first `count` of the given columns, with their entries moved to the front."""
        slots = jnp.arange(len(features), dtype=self.cols.dtype)
        slot_of = jnp.full(self.shape[1], -1, self.cols.dtype)
        slot = slot_of.at[features].set(jnp.where(slots < count, slots, -1))[self.cols]
        is_kept = slot >= 0
        place = jnp.cumsum(is_kept, dtype=slot.dtype)
        size = len(slot)
        target = jnp.where(is_kept, place - 1, size)
        source = (
            jnp.zeros_like(slot).at[target].set(jnp.arange(size, dtype=slot.dtype), mode="drop")
        )
        is_live = jnp.arange(size) < place[-1]
        return Sparse(
            jnp.where(is_live, self.values[source], 0),
            self.rows[source],
            jnp.maximum(slot[source], 0),
            (self.shape[0], len(features)),
            batch_max(place[-1]),
        )

    def _multiply(self, vectors: Array, sources: Array, targets: Array, size: int) -> Array:
        flat = vectors.reshape(len(vectors), -1)
        out = jnp.zeros((size, flat.shape[1]), flat.dtype)

        def add(out: Array, values: Array, sources: Array, targets: Array) -> Array:
            terms = values[:, None] * flat.at[sources].get(**_IN_BOUNDS)  # type: ignore[arg-type]
            return out.at[targets].add(terms, **_IN_BOUNDS)  # type: ignore[arg-type]

        def add_run(run: Array, out: Array) -> Array:
            entries = (self.values, sources, targets)
            return add(out, *(lax.dynamic_slice_in_dim(x, run * _RUN, _RUN) for x in entries))

        if len(sources) <= _RUN or (self.n_live is None and flat.shape[1] == 1):
            out = add(out, self.values, sources, targets)
        else:
            n_live = len(sources) if self.n_live is None else self.n_live
            out = lax.fori_loop(0, -(-n_live // _RUN), add_run, out)
        return out.reshape(size, *vectors.shape[1:])


def padded_length(n_entries: int) -> int:
    """Whole runs, in about eight sizes to an octave so that like matrices share compiled code."""
    grain = 1 << max(n_entries.bit_length() - 4, 6)
    if n_entries > _RUN:
        grain = max(grain, _RUN)
    return max(1, -(-n_entries // grain)) * grain
