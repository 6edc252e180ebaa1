"""How far a force on each row moves that row's η: zᵀA⁻¹z, for the objective's Hessian A.

A is that on the support alone. The host's routes use its true size, and the traced route the next
of a few fixed sizes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._inference.penalty_terms import Bends
from mistjax._jax import loops
from mistjax._jax.arrays import xp
from mistjax._jax.numerics import epsilon, is_narrow, library_settings
from mistjax._jax.programs import compiled

_JITTER = 1e-11  # of the diagonal, so that duplicate columns can be factorized
_ROWS_AT_ONCE = 1024
_LEAST_SIZE, _MOST_SIZE = 64, 2048  # of a traced support; twice the rows is always allowed


class Influence(NamedTuple):
    """For each λ."""

    response: Any  # (λ, rows, classes, classes)
    drift: Any  # (λ, rows, classes): zᵀA⁻¹ times the penalty's gradient
    is_minimum: Any  # whether A is positive definite
    is_convex: Any  # whether it would stay so, wherever the coefficients were


def on_host(
    columns: np.ndarray, gradient: Any, hessian: Any, bends: Bends, may_jump: Any
) -> Influence:
    """For columns as (features, rows), and each row's Hessian as (λ, rows, classes, classes).

    Convexity is tested only where `may_jump`, and only until it has failed.
    """
    n_lams, _, n_classes, _ = hessian.shape
    is_convex, has_jumped = np.ones(n_lams, bool), False
    key = np.where(bends.is_free, bends.diagonal, np.inf)
    has_few_changes = (key[1:] != key[:-1]).sum() <= 8 * len(columns) <= 32 * columns.shape[1]
    gram = None
    if n_classes == 1 and bends.group is None and has_few_changes and (hessian == hessian[0]).all():
        gram = _host_gram(columns, hessian[0, :, 0, 0])
        response, drift, is_minimum = _by_updates(columns, gradient[:, :, 0], gram, key)
    else:
        response, drift = np.zeros(hessian.shape), np.zeros(gradient.shape)
        is_minimum, columns = np.ones(n_lams, bool), np.ascontiguousarray(columns)
    for i in range(n_lams):
        slots = np.flatnonzero(bends.is_free[i])
        tests_convexity = may_jump[i] and not has_jumped
        if not len(slots) or (gram is not None and not tests_convexity):
            continue
        here = bends.take((i, slots))
        active = columns[slots // n_classes if gram is None else slice(0)]
        member = np.eye(n_classes)[slots % n_classes]
        if tests_convexity:
            loss = _gram(active, member, hessian[i]) if gram is None else gram[np.ix_(slots, slots)]
            is_convex[i] = _inverse_root(loss + np.diag(here.steepest)) is not None
            has_jumped = not is_convex[i]
        if gram is None:
            white = _whitened(active, member, hessian[i], here)
            is_minimum[i] = white is not None
            if white is not None:
                response[i], drift[i] = _response_and_drift(white, gradient[i])
    return Influence(response, drift, is_minimum, is_convex)


def _whitened(active: np.ndarray, member: np.ndarray, hessian: np.ndarray, bends: Bends) -> Any:
    """L⁻¹z for A = LLᵀ, as (classes, coefficients, rows); None if A is not positive definite."""
    from scipy.linalg import blas

    if member.shape[1] > 1:
        root = _inverse_root(_gram(active, member, hessian) + bends.matrix())
        return None if root is None else root @ (member.T[:, :, None] * active)
    is_ridged, n = bends.diagonal > 0, active.shape[1]
    if bends.group is None and is_ridged.sum() > 2 * n:
        # Columns under a ridge act only through their n × n kernel, so its root stands for them.
        scaled = active[is_ridged] / np.sqrt(bends.diagonal[is_ridged, None])
        active = np.concatenate([np.linalg.qr(scaled, "r"), active[~is_ridged]])
        penalty = np.diag(np.concatenate([np.ones(n), bends.diagonal[~is_ridged]]))
    else:
        penalty = bends.matrix()
    root = _inverse_root(_host_gram(active, hessian[:, 0, 0], is_whole=False) + penalty)
    if root is None:
        return None
    return blas.dtrmm(1.0, root, active.T, side=1, lower=1, trans_a=1, overwrite_b=1).T[None]


def _host_gram(columns: np.ndarray, weights: np.ndarray, is_whole: bool = True) -> np.ndarray:
    """Unless `is_whole`, only the lower triangle is sure to be filled."""
    from scipy.linalg import blas

    if weights.min() < 0:
        return (columns * weights) @ columns.T
    if is_whole and (weights == weights[0]).all():
        return weights[0] * (columns @ columns.T)
    scaled = columns * np.sqrt(weights)
    return scaled @ scaled.T if is_whole else blas.dsyrk(1.0, scaled.T, trans=1, lower=1)


def _inverse_root(matrix: np.ndarray) -> np.ndarray | None:
    """L⁻¹ for the Cholesky factor L of a lower triangle, or None if it is not positive definite."""
    from scipy.linalg import lapack

    matrix.flat[:: len(matrix) + 1] *= 1 + _JITTER
    factor, failure = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    return None if failure else lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


def _by_updates(
    columns: np.ndarray, gradient: np.ndarray, gram: np.ndarray, key: np.ndarray
) -> tuple[Any, Any, Any]:
    """For a constant loss Hessian. `key` is the penalty's diagonal, and inf off the support.

    A⁻¹ gains or loses one term wwᵀ for each coefficient that changes, so the whole path costs one
    product of the columns with those w.
    """
    (n_lams, size), held = key.shape, np.full(key.shape[1], np.inf)
    slots, inverse = np.zeros(0, int), np.zeros((0, 0))
    terms: list[tuple[int, int, np.ndarray, np.ndarray]] = []
    is_minimum = np.ones(n_lams, bool)
    pulls, shifts = -gradient @ columns.T, np.zeros(key.shape)
    for i in range(n_lams):
        leaves = (key[i] != held)[slots]
        if leaves.any():
            root = _inverse_root(inverse[leaves][:, leaves])
            if root is None:  # rounding has built up
                is_minimum[i:] = False
                break
            lost = root @ inverse[leaves]
            terms.append((i, -1, slots, lost))
            held[slots[leaves]] = np.inf
            slots, inverse = slots[~leaves], (inverse - lost.T @ lost)[~leaves][:, ~leaves]
        if len(new := np.flatnonzero(key[i] != held)):
            cross, own = gram[new][:, slots], gram[new][:, new]
            fitted = cross @ inverse
            added = np.diag(key[i, new] + _JITTER * own.diagonal())
            root = _inverse_root(own + added - fitted @ cross.T)
            if root is None:
                is_minimum[i] = False
                continue
            gained = np.concatenate([-root @ fitted, root], axis=1)
            larger = gained.T @ gained
            larger[: len(slots), : len(slots)] += inverse
            slots, inverse, held[new] = np.concatenate([slots, new]), larger, key[i, new]
            terms.append((i, 1, slots, gained))
        shifts[i, slots] = inverse @ pulls[i, slots]

    ends = np.cumsum([0] + [len(values) for _, _, _, values in terms])
    vectors, signs = np.zeros((ends[-1], size)), np.zeros((n_lams, ends[-1]))
    for (i, sign, places, values), first, last in zip(terms, ends, ends[1:], strict=False):
        vectors[first:last, places], signs[i:, first:last] = values, sign
    response = np.empty(gradient.shape)
    for first in range(0, columns.shape[1], _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        moves = vectors @ columns[:, rows]
        response[:, rows] = signs @ np.square(moves, out=moves)
    return response[:, :, None, None], (shifts @ columns)[:, :, None], is_minimum


def _gram(active: Any, member: Any, hessian: Any) -> Any:
    """The loss's Hessian. `member` marks the class of each coefficient."""
    return sum(
        (active * member[:, k, None]) @ (active * (member @ hessian[:, k].T)).T
        for k in range(member.shape[1])
    )


def _response_and_drift(white: Any, gradient: Any) -> tuple[Any, Any]:
    """On the support, the penalty's gradient is minus that of the loss."""
    pull = -xp.einsum("kai,ik->a", white, gradient)
    return xp.einsum("kai,lai->ikl", white, white), xp.einsum("kai,a->ik", white, pull)


@compiled
def traced(X: Any, center: Array, gradient: Array, hessian: Array, bends: Bends) -> Influence:
    """`on_host` for all of X, with derivatives. A support beyond the largest size is no minimum."""
    _, n, n_classes, _ = hessian.shape
    most = min(bends.is_free.shape[1], max(2 * n * n_classes, _MOST_SIZE))
    sizes = [size for size in (_LEAST_SIZE * 4**k for k in range(6)) if 2 * size <= most] + [most]

    def at_one_lam(arguments: tuple[Array, Array, Bends]) -> Influence:
        count = arguments[2].is_free.sum()
        routes = [jax.checkpoint(functools.partial(_traced_at, size)) for size in sizes]
        branches = [functools.partial(route, X, center, *arguments) for route in routes]
        found = loops.switch((count > np.array(sizes[:-1], int)).sum(), branches)
        return found._replace(is_minimum=found.is_minimum & (count <= most))

    return lax.map(at_one_lam, (gradient, hessian, bends))


@library_settings()
def _traced_at(
    size: int, X: Any, center: Array, gradient: Array, hessian: Array, bends: Bends
) -> Influence:
    n_classes, p, dtype = hessian.shape[1], len(center), hessian.dtype
    slots = jnp.argsort(~bends.is_free, stable=True)[:size]
    here, features = bends.take(slots), slots // n_classes
    if isinstance(X, jax.Array):
        raw = X.T[jnp.minimum(features, p - 1)].astype(dtype)
    else:
        raw = X.matvec(jax.nn.one_hot(features, p + 1, dtype=dtype).T).T
    active = jnp.where(features[:, None] < p, raw - center[jnp.minimum(features, p - 1), None], 1)
    active = jnp.where(here.is_free[:, None], active, 0)
    member = jax.nn.one_hot(slots % n_classes, n_classes, dtype=dtype)
    loss, identity = _gram(active, member, hessian), jnp.eye(size, dtype=dtype)
    jitter = 8 * epsilon(loss) if is_narrow(loss) else _JITTER

    def on_support(penalty: Array) -> Array:
        matrix = (loss + penalty) * (1 + jitter * identity)
        return jnp.where(here.is_free[:, None] & here.is_free, matrix, identity)

    matrix = on_support(here.matrix())
    tested = lax.stop_gradient(jnp.stack([matrix, on_support(jnp.diag(here.steepest))]))
    is_minimum, is_convex = jnp.isfinite(jnp.linalg.cholesky(tested)).all(axis=(1, 2))
    # A failed factor would spoil the derivatives at every other λ too.
    factor = jnp.linalg.cholesky(jnp.where(is_minimum, matrix, identity))
    solve = functools.partial(jax.scipy.linalg.solve_triangular, factor, lower=True)
    white = jnp.where(is_minimum, jax.vmap(solve)(member.T[:, :, None] * active), 0)
    return Influence(*_response_and_drift(white, gradient), is_minimum, is_convex)
