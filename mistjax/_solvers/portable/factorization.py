"""Cholesky factors of a stored curvature matrix, on the coefficients that are in use."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from mistjax._jax.numerics import epsilon, is_narrow, tiny
from mistjax._problem.blockwise import PenaltyHessian

_N_PROBES = 8
# For float64 and float32: a shift in roundings, and the pivot, in shifts, that shows dependence.
_SHIFT, _DEPENDENT = (128, 8), (100, 16)


def least_shift(like: Array) -> float:
    """The share of its diagonal that lets a singular matrix be factorized."""
    return _SHIFT[is_narrow(like)] * epsilon(like)


def solve(matrix: Array, penalty: PenaltyHessian, free: Array, b: Array) -> Array:
    """(matrix + penalty)⁻¹b on the `free` coefficients of one lane, or NaN if that is indefinite."""
    factor = _cholesky(_system(matrix, penalty, free))
    return jnp.where(free, cho_solve((factor, True), b.ravel()).reshape(b.shape), 0)


def inverse_norm(matrix: Array, penalty: PenaltyHessian, free: Array) -> Array:
    """An estimate of the Frobenius norm of the inverse: how far a unit residual can lead.

    Columns that depend exactly on earlier ones are left out: along them no solution is unique.
    """
    shift = least_shift(matrix)
    added = shift * jnp.diagonal(matrix).reshape(free.shape)
    system = _system(matrix, penalty._replace(diagonal=penalty.diagonal + added), free)
    factor = _cholesky(system)
    least_pivot = _DEPENDENT[is_narrow(matrix)] * shift * jnp.diagonal(system)
    counts = (free.ravel() & (jnp.diagonal(factor) ** 2 > least_pivot))[:, None]
    signs = np.random.default_rng(0).choice([-1, 1], (len(matrix), _N_PROBES))
    x = jnp.asarray(signs, matrix.dtype)
    for transposed in (False, True):
        x = solve_triangular(factor, jnp.where(counts, x, 0), int(transposed), lower=True)
    norm = jnp.sqrt((x**2).sum() / _N_PROBES)
    return jnp.where(jnp.isnan(norm + factor[-1, -1]), jnp.inf, norm)


def _system(matrix: Array, penalty: PenaltyHessian, free: Array) -> Array:
    """matrix + penalty, with the identity for the coefficients that are not free."""
    if penalty.groups is not None and penalty.direction is not None and penalty.bend is not None:
        label, direction = penalty.groups.labels(*free.shape[:2]), penalty.direction.ravel()
        within = penalty.bend.ravel() * direction * direction[:, None]
        matrix += jnp.where(label == label[:, None], within, 0)
    is_free = free.ravel()
    added = jnp.where(is_free, penalty.diagonal.ravel() + tiny(matrix) ** 0.5, 1)
    return jnp.where(is_free & is_free[:, None], matrix, 0) + jnp.diag(added)


def _cholesky(system: Array) -> Array:
    return lax.linalg.cholesky(system.T, symmetrize_input=False)
