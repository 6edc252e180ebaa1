"""AᵀA from its blocks on or below the diagonal, which saves up to 3 products in 8."""

import math

import jax.numpy as jnp
from jax import Array, lax


def spans(n_columns: int, per_column: int = 1) -> list[slice]:
    """Runs of columns, each of which stands for `per_column` columns of A."""
    order = n_columns * per_column
    n_spans = 1 if order <= 160 else 2 if order <= 320 else 4
    grain = 16 // math.gcd(16, per_column)  # whole vector registers
    width = grain * math.ceil(n_columns / n_spans / grain)
    return [slice(first, min(first + width, n_columns)) for first in range(0, n_columns, width)]


def lower_blocks(parts: list[Array]) -> list[list[Array]]:
    """`parts` are A's columns, span by span."""
    # The barriers keep arithmetic, transposes and products apart: fused, they are slow.
    turned = [lax.optimization_barrier(part.T) for part in parts]
    return [[left @ right.T for right in turned[: i + 1]] for i, left in enumerate(turned)]


def symmetric(blocks: list[list[Array]]) -> Array:
    return jnp.block(
        [row + [below[i].T for below in blocks[i + 1 :]] for i, row in enumerate(blocks)]
    )
