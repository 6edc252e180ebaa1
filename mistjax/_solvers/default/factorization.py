"""Cholesky factors of a stored curvature matrix, on the coefficients that are in use."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from mistjax._jax.batching import batch_max
from mistjax._jax.loops import switch_on_size
from mistjax._jax.numerics import epsilon, is_narrow, tiny
from mistjax._penalties.regularizer import PenaltyHessian

_N_PROBES = 8


def least_shift(like: Array) -> float:
    """The share of its diagonal that lets a singular matrix be factorized."""
    return (8 if is_narrow(like) else 128) * epsilon(like)


def solve(matrix: Array, penalty: PenaltyHessian, free: Array, b: Array) -> Array:
    """(matrix + penalty)⁻¹b on the `free` coefficients of one lane, or NaN if that is indefinite."""

    def substitute(factor: Array, chosen: Array, _: Array) -> Array:
        x = b.reshape(-1, 1)[chosen]
        for transposed in (False, True):
            x = _divide(factor, x, transposed)
        return jnp.pad(x[:, 0], (0, b.size - len(x)))

    x, order = _with_factor(matrix, penalty, free, substitute)
    return jnp.where(
        free, jnp.zeros_like(x).at[order].set(x, unique_indices=True).reshape(b.shape), 0
    )


def softness(matrix: Array, penalty: PenaltyHessian, free: Array) -> Array:
    """An estimate of the Frobenius norm of the inverse: how far a unit residual can lead.

    Columns that depend exactly on earlier ones are left out: along them no solution is unique.
    """
    shift = least_shift(matrix)
    penalty = penalty._replace(
        diagonal=penalty.diagonal + shift * jnp.diagonal(matrix).reshape(free.shape)
    )

    def probe(factor: Array, chosen: Array, diagonal: Array) -> Array:
        is_independent = (
            jnp.diagonal(factor) ** 2 > (16 if is_narrow(matrix) else 100) * shift * diagonal
        )
        # Signs that look random, and are the same whatever the size of the matrix.
        seeds = lax.iota(jnp.uint32, len(chosen) * _N_PROBES).reshape(-1, _N_PROBES) * jnp.uint32(
            2654435761
        )
        bits = ((seeds ^ (seeds >> 15)) * jnp.uint32(2246822519)) >> 31
        x, counts = jnp.where(bits > 0, 1, -1), is_independent & free.ravel()[chosen]
        for transposed in (False, True):
            x = _divide(factor, (x * counts[:, None]).astype(factor.dtype), transposed)
        return jnp.sqrt((x**2).sum() / _N_PROBES)

    norm, _ = _with_factor(matrix, penalty, free, probe)
    return jnp.where(jnp.isnan(norm), jnp.inf, norm)


def _divide(factor: Array, x: Array, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(
        factor, x, left_side=True, lower=True, transpose_a=transposed
    )


def _with_factor(
    matrix: Array, penalty: PenaltyHessian, free: Array, use: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Array]:
    """`use(factor, its coefficients, the system's diagonal)`, with the free coefficients first."""
    (n_features, n_classes), whole = free.shape[:2], free.size
    is_free = free.ravel()
    order = lax.top_k(is_free.astype(jnp.float32), whole)[1]

    def of_size(size: int) -> Array:
        chosen = order[:size]

        def pick(x: Array) -> Array:
            return x.ravel().at[chosen].get(mode="promise_in_bounds")

        block = matrix.at[chosen].get(mode="promise_in_bounds")
        block = block.at[:, chosen].get(mode="promise_in_bounds")
        if (
            penalty.groups is not None
            and penalty.direction is not None
            and penalty.bend is not None
        ):
            label, direction = (
                pick(penalty.groups.labels(n_features, n_classes)),
                pick(penalty.direction),
            )
            block += jnp.where(
                label == label[:, None], pick(penalty.bend) * direction * direction[:, None], 0
            )
        counts = pick(is_free)
        added = jnp.where(counts, pick(penalty.diagonal) + tiny(matrix) ** 0.5, 1)
        block = jnp.where(counts & counts[:, None], block, 0) + jnp.diag(added)
        factor = lax.linalg.cholesky(block.T, symmetrize_input=False)
        return use(factor, chosen, pick(jnp.diagonal(matrix)) + added)

    count = batch_max(is_free.sum(dtype=jnp.int32))
    return switch_on_size(count, _sizes(whole), of_size), order


def _sizes(whole: int) -> list[int]:
    """Each size adds to the compile time, and a factor's cost grows with its cube."""
    if whole <= 160:
        return [whole]
    return [whole // 2, whole] if whole <= 400 else [whole // 5, whole // 2, whole]
