"""A sparse matrix in chunks of 8 entries, whose products are three times faster on a CPU.

XLA scatters one number at a time. A chunk lies within one line (a row, or a column of the
transpose), so vector instructions sum it, and only that sum is scattered.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_max
from mistjax._jax.loops import fori_loop
from mistjax._jax.pytree import PyTree, static

_WIDTH = 8
_RUN = 1024  # chunks multiplied at a time, so that their sums stay in cache
IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Chunks(PyTree):
    """Runs after the first `n_runs` are not read."""

    values: Array  # (runs, width, chunks), with zeros after a line's end
    sources: Array  # each entry's place in its line
    lines: Array  # (runs, chunks)
    n_runs: Array
    n_lines: int = static()
    power: int = static(default=1)  # to which each entry is raised

    @classmethod
    def of(
        cls,
        starts: Array,
        counts: Array,
        n_entries: int,
        read: Callable[[Array], tuple[Array, Array]],
    ) -> "Chunks":
        """Line i has the entries from `starts[i]` on, whose values and sources `read` gives."""
        most = (n_entries + (_WIDTH - 1) * min(len(counts), n_entries)) // _WIDTH
        length = min(_RUN, most)
        n_runs = -(-most // length)

        n_chunks = (counts + _WIDTH - 1) // _WIDTH
        ends = jnp.cumsum(n_chunks, dtype=jnp.int32)
        is_past_end = jnp.zeros(n_runs * length, jnp.int32).at[ends[:-1]].add(1, mode="drop")
        lines = jnp.cumsum(is_past_end, dtype=jnp.int32).reshape(n_runs, length)
        origins, limits = starts - _WIDTH * (ends - n_chunks), starts + counts

        def entries_of(run: Array) -> tuple[Array, Array]:
            chunks, line = run * length + jnp.arange(length, dtype=jnp.int32), lines[run]
            first = origins.at[line].get(**IN_BOUNDS) + _WIDTH * chunks
            entries = first + jnp.arange(_WIDTH, dtype=jnp.int32)[:, None]
            is_entry = entries < limits.at[line].get(**IN_BOUNDS)
            values, sources = read(jnp.where(is_entry, entries, 0))
            return jnp.where(is_entry, values, 0), jnp.where(is_entry, sources, 0)

        def fill(run: Array, filled: tuple[Array, ...]) -> tuple[Array, ...]:
            pairs = zip(filled, entries_of(run), strict=True)
            return tuple(lax.dynamic_update_index_in_dim(*pair, run, 0) for pair in pairs)

        n_live = batch_max(-(-ends[-1] // length))
        blank = tuple(jnp.zeros((n_runs, _WIDTH, length), x.dtype) for x in read(starts[:1]))
        values, sources = fori_loop(jnp.int32(0), n_live, fill, blank)
        return cls(values, sources, lines, n_live, len(counts))

    def multiply(self, vectors: Array) -> Array:
        flat = vectors.reshape(len(vectors), -1)

        def add_run(run: Array, out: Array) -> Array:
            values, sources = self.values[run].astype(flat.dtype) ** self.power, self.sources[run]
            terms = [
                values[i, :, None] * flat.at[sources[i]].get(**IN_BOUNDS) for i in range(_WIDTH)
            ]
            return out.at[self.lines[run]].add(sum(terms[1:], terms[0]), **IN_BOUNDS)

        zeros = jnp.zeros((self.n_lines, flat.shape[1]), flat.dtype)
        out = fori_loop(jnp.int32(0), self.n_runs, add_run, zeros)
        return out.reshape(self.n_lines, *vectors.shape[1:])
