"""Each column's residual from a regression on all the others, in the metric of the loss's Hessian.

Columns are the rows of a matrix here, so that a few of them are quick to gather.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_MOST_ENTRIES = 2**21  # of an array that a block of regressions holds
_FIRST_SIZE = 24  # of a working set
_TOLERANCE = 0.02  # of a regression's λ. Any residual gives a valid variance, so it can be loose
_MOST_ROUNDS, _MOST_SWEEPS = 20, 100
COLLINEAR = 1e-9  # the share of a column's variance that is left when others determine it


class Columns(NamedTuple):
    """Vectors z as (vectors, rows), and Hz, for the Hessian H in η."""

    plain: np.ndarray
    bent: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Columns":
        return Columns(self.plain[index], self.bent[index])

    def combined(self, weights: np.ndarray) -> "Columns":
        return Columns(weights @ self.plain, weights @ self.bent)

    def squares(self) -> np.ndarray:
        return np.einsum("ji,ji->j", self.plain, self.bent)


def pseudo_inverse(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a matrix with a diagonal near 1, and which of its columns the others do not determine."""
    values, vectors = np.linalg.eigh(gram)
    counts = values > COLLINEAR
    inverse = (vectors[:, counts] / values[counts]) @ vectors[:, counts].T
    return inverse, (vectors[:, ~counts] ** 2).sum(axis=1) < 1e-6


def lasso_residuals(
    columns: Columns, nodes: np.ndarray, lam: float, barred: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """For columns with zᵀHz = 1: each node's residual, and whether it is more than rounding.

    The scaled lasso's penalty is `lam` times its residual's norm. No regression uses `barred`.
    """
    residuals = _solve_block(columns, nodes, lam, barred)
    return residuals, residuals.squares() > 10 * COLLINEAR


def blocks(nodes: np.ndarray, entries_each: int) -> Iterator[np.ndarray]:
    size = max(1, _MOST_ENTRIES // entries_each)
    return (nodes[first : first + size] for first in range(0, len(nodes), size))


def _solve_block(columns: Columns, nodes: np.ndarray, lam: float, barred: np.ndarray) -> Columns:
    """One matrix product a round finds every regression's violators. Each regression is then
    solved on a working set of its own, and those that have none leave the batch.
    """
    (p, n), live = columns.plain.shape, np.arange(len(nodes))
    residuals = columns.take(nodes)
    screen = columns.plain.T.astype(np.float32)  # enough to rank and to test at this tolerance
    sets, coef = np.zeros((len(nodes), 0), int), np.zeros((len(nodes), 0))
    for _ in range(_MOST_ROUNDS):
        current, lanes = residuals.take(live), np.arange(len(live))[:, None]
        pull = np.abs(current.bent.astype(np.float32) @ screen)
        pull[lanes[:, 0], nodes[live]] = pull[:, barred] = -1
        squares = current.squares()
        is_open = pull.max(axis=1) > (1 + 2 * _TOLERANCE) * lam * np.sqrt(np.abs(squares))
        is_open &= squares > 2 * COLLINEAR
        if not is_open.any():
            break
        pull[lanes, sets] += 10 * (coef != 0)  # a pull is at most 1, so these stay
        live, pull, sets, coef = (x[is_open] for x in (live, pull, sets, coef))

        n_active = int(np.count_nonzero(coef, axis=1).max())
        size = min(p - max(len(barred), 1), max(_FIRST_SIZE, n_active + max(8, n_active // 2)))
        chosen = np.argpartition(pull, p - size, axis=1)[:, p - size :]
        coef = np.einsum("lab,lb->la", chosen[:, :, None] == sets[:, None], coef)
        sets = chosen
        for part in blocks(np.arange(len(live)), size * max(n, size)):
            own, others = columns.take(nodes[live[part]]), columns.take(sets[part])
            gram = others.plain @ others.bent.swapaxes(1, 2)
            target = (others.plain @ own.bent[:, :, None])[:, :, 0]
            coef[part] = _descend(gram, target, coef[part], lam)
            fitted = others.combined(coef[part, None])
            residuals.plain[live[part]] = own.plain - fitted.plain[:, 0]
            residuals.bent[live[part]] = own.bent - fitted.bent[:, 0]
    return residuals


def _descend(gram: np.ndarray, target: np.ndarray, start: np.ndarray, lam: float) -> np.ndarray:
    """Coordinate descent on many small scaled lassos at once. Each `gram` has a unit diagonal."""
    coef, pull = start.copy(), target - (gram @ start[:, :, None])[:, :, 0]
    for _ in range(_MOST_SWEEPS):
        squares = 1 - np.einsum("lk,lk->l", coef, target + pull)
        level = lam * np.sqrt(np.maximum(squares, COLLINEAR))
        excess = np.where(coef == 0, np.abs(pull), np.abs(pull - level[:, None] * np.sign(coef)))
        if (excess <= level[:, None] * (_TOLERANCE + (coef == 0))).all():
            break
        for k in range(coef.shape[1]):
            point = coef[:, k] + pull[:, k]
            moved = point - np.minimum(np.maximum(point, -level), level)
            pull -= gram[:, k] * (moved - coef[:, k])[:, None]
            coef[:, k] = moved
    return coef
