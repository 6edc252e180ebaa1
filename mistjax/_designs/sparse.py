"""A sparse matrix, as coordinates."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mistjax._designs.chunks import IN_BOUNDS, Chunks
from mistjax._jax.batching import batch_any, batch_max
from mistjax._jax.loops import fori_loop, while_loop
from mistjax._jax.pytree import PyTree, static

_RUN = 8192  # entries multiplied at a time, so that their products stay in cache


class Chunked(PyTree):
    """A `Sparse` laid out for products, and where each of its rows and columns begins."""

    rows: Chunks
    columns: Chunks
    row_bounds: Array
    column_bounds: Array  # in `column_order`
    column_order: Array


class Sparse(PyTree):
    """Entries in the order of their rows, without duplicates. The last column is the intercept's.

    Entries after the first `n_live` are padding: zeros in that last column.
    """

    values: Array
    rows: Array
    cols: Array
    n_live: Array
    shape: tuple[int, int] = static()
    is_whole: bool = static(default=True)  # a caller's X, and not a working set's columns
    column_order: Array | None = None  # the entries, sorted by column, if the host has done that
    chunked: "Chunked | None" = None

    @property
    def n_stored(self) -> int:
        return self.values.size

    def matvec(self, coef: Array) -> Array:
        if self.chunked is not None:
            return self.chunked.rows.multiply(coef)
        return self._multiply(coef, self.cols, self.rows, self.shape[0])

    def rmatvec(self, rows: Array) -> Array:
        if self.chunked is not None:
            return self.chunked.columns.multiply(rows)
        return self._multiply(rows, self.rows, self.cols, self.shape[1])

    def squared(self) -> "Sparse":
        chunked = self.chunked and self.chunked._replace(
            rows=self.chunked.rows._replace(power=2), columns=self.chunked.columns._replace(power=2)
        )
        return self._replace(values=self.values**2, chunked=chunked)

    def in_chunks(self) -> "Chunked":
        """A copy that pays where many products follow. Reverse mode cannot differentiate it."""
        is_live = (jnp.arange(self.n_stored) < self.n_live).astype(jnp.int32)
        row_bounds, column_bounds = (
            jnp.cumsum(jnp.zeros(size + 1, jnp.int32).at[lines + 1].add(is_live), dtype=jnp.int32)
            for lines, size in zip((self.rows, self.cols), self.shape, strict=True)
        )
        order = self.column_order
        if order is None:
            order = jnp.argsort(self.cols, stable=True).astype(jnp.int32)
        rows = Chunks.of(
            row_bounds[:-1],
            jnp.diff(row_bounds),
            self.n_stored,
            lambda entries: (_at(self.values, entries), _at(self.cols, entries)),
        )
        columns = self._columns(order, column_bounds[:-1], jnp.diff(column_bounds))
        return Chunked(rows, columns, row_bounds, column_bounds, order)

    def _columns(self, order: Array, starts: Array, counts: Array) -> Chunks:
        def read(places: Array) -> tuple[Array, Array]:
            entries = _at(order, places)
            return _at(self.values, entries), _at(self.rows, entries)

        return Chunks.of(starts, counts, self.n_stored, read)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each column. A constant has variance ≤ 0."""
        p, weight = self.shape[1], weights[self.rows]
        terms = jnp.stack([weight * self.values, weight, (weight > 0).astype(weight.dtype)], axis=1)
        mean, covered, count = jax.ops.segment_sum(terms, self.cols, p).T
        has_zeros = count < (weights > 0).sum()
        spread = jax.ops.segment_sum(weight * (self.values - mean[self.cols]) ** 2, self.cols, p)
        # A row of weight 0 adds nothing to the variance, but has a derivative in that weight.
        uncovered = weights.sum() - covered
        uncovered -= lax.stop_gradient(jnp.where(has_zeros, 0, uncovered))
        variance = spread + uncovered * mean**2
        rounding = (len(weights) ** 0.5 * 8 * jnp.finfo(mean.dtype).eps * mean) ** 2
        return mean, jnp.where(has_zeros | (variance > rounding), variance, 0)

    def gram(self, weights: Array, center: Array, factor: Array) -> Array:
        """ZᵀWZ for Z = (X − center)·factor, from the pairs of entries that share a row."""
        p, run = self.shape[1], min(_RUN, self.n_stored)
        entries = jnp.stack([self.rows, self.cols])
        entries = jnp.pad(entries, ((0, 0), (0, p)), constant_values=-1)
        values = jnp.pad(self.values, (0, p))

        def add_run(index: Array, half: Array) -> Array:
            def shifted(shift: Array | int) -> tuple[Array, ...]:
                first = index * run + shift
                rows, cols = lax.dynamic_slice_in_dim(entries, first, run, axis=1)
                return lax.dynamic_slice_in_dim(values, first, run), rows, cols

            own, rows, cols = shifted(0)
            own *= weights.at[rows].get(**IN_BOUNDS)

            def add_pairs(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                half, shift, _ = state
                other, other_rows, other_cols = shifted(shift)
                is_pair = (other_rows == rows) & (own != 0)
                terms = jnp.where(is_pair, own * other * jnp.where(shift == 0, 0.5, 1), 0)
                half = half.at[cols * p + jnp.maximum(other_cols, 0)].add(terms, **IN_BOUNDS)
                return half, shift + 1, batch_any(is_pair) & (shift + 1 < p)

            return while_loop(
                lambda state: state[2], add_pairs, (half, jnp.int32(0), jnp.bool_(True))
            )[0]

        half = fori_loop(0, self._n_runs(run), add_run, jnp.zeros(p * p, weights.dtype)).reshape(
            p, p
        )
        half -= jnp.outer(self.rmatvec(weights) - center * weights.sum() / 2, center)
        return (half + half.T) * factor * factor[:, None]

    def take(self, features: Array, slot_of: Array) -> "Sparse":
        """The `features` that have a slot (not −1), with their entries moved to the front."""
        size = self.n_stored
        positions = jnp.arange(size, dtype=jnp.int32)
        is_kept = (_at(slot_of, self.cols) >= 0) & (positions < self.n_live)
        n_kept = jnp.cumsum(is_kept, dtype=jnp.int32)
        target = jnp.where(is_kept, n_kept - 1, size)
        source = jnp.zeros_like(positions).at[target].set(positions, mode="drop")

        def read(places: Array) -> tuple[Array, Array]:
            entries = _at(source, places)
            return _at(self.values, entries), jnp.maximum(_at(slot_of, _at(self.cols, entries)), 0)

        if chunked := self.chunked:
            bounds = jnp.where(chunked.row_bounds > 0, n_kept[chunked.row_bounds - 1], 0)
            has_slot = slot_of[features] == jnp.arange(len(features))
            counts = jnp.where(has_slot, jnp.diff(chunked.column_bounds)[features], 0)
            chunked = chunked._replace(
                rows=Chunks.of(bounds[:-1], jnp.diff(bounds), size, read),
                columns=self._columns(
                    chunked.column_order, chunked.column_bounds[features], counts
                ),
            )
        values, cols = read(positions)
        return Sparse(
            jnp.where(positions < n_kept[-1], values, 0),
            _at(self.rows, source),
            cols,
            n_kept[-1],
            (self.shape[0], len(features)),
            is_whole=False,
            chunked=chunked,
        )

    def _n_runs(self, run: int) -> Array:
        return batch_max(-(-self.n_live // run))

    def _multiply(self, vectors: Array, sources: Array, targets: Array, size: int) -> Array:
        flat = vectors.reshape(len(vectors), -1)
        out = jnp.zeros((size, flat.shape[1]), flat.dtype)

        def add(out: Array, values: Array, sources: Array, targets: Array) -> Array:
            terms = values[:, None].astype(flat.dtype) * flat.at[sources].get(**IN_BOUNDS)
            return out.at[targets].add(terms, **IN_BOUNDS)

        def add_run(run: Array, out: Array) -> Array:
            entries = (self.values, sources, targets)
            parts = [lax.dynamic_slice_in_dim(x, run * _RUN, _RUN) for x in entries]
            if targets is self.rows:  # interleaved, so that no sum waits for the one before it
                parts = [x.reshape(8, -1).T.ravel() for x in parts]
            return add(out, *parts)

        if len(sources) <= _RUN:
            out = add(out, self.values, sources, targets)
        else:
            # A loop of fixed length can be differentiated in reverse.
            n_runs = len(sources) // _RUN if self.is_whole else self._n_runs(_RUN)
            out = fori_loop(0, n_runs, add_run, out)
        return out.reshape(size, *vectors.shape[1:])


def _at(array: Array, places: Array) -> Array:
    return array.at[places].get(**IN_BOUNDS)


def padded_length(n_entries: int) -> int:
    """Whole runs, in at most four sizes to an octave so that like matrices share compiled code."""
    if n_entries <= _RUN:
        return _RUN // 8 if n_entries <= _RUN // 8 else _RUN
    grain = max(_RUN, 1 << ((n_entries - 1).bit_length() - 3))
    return -(-n_entries // grain) * grain
