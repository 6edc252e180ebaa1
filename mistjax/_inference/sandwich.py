"""Sandwich errors, with Bell and McCaffrey's correction for leverage and degrees of freedom.

Without clusters, each row is one.
"""

from typing import Any, NamedTuple

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inference.directions import Directions
from mistjax._inference.expansion import Expansion, newton_step
from mistjax._inference.nodewise import COLLINEAR
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide

_MOST_LEVERAGE = 0.95  # beyond it, a cluster's residuals say next to nothing about its noise
_MOST_UNSEEN = 0.1  # the share of an estimate's variance that may come from such clusters
_MANY_DEGREES = 1000  # beyond it t is normal, and the costly part of the degrees is skipped


class Spread(NamedTuple):
    variance: np.ndarray
    freedom: np.ndarray
    is_seen: np.ndarray  # whether the residuals can show the estimate's variance


class Sandwich:
    def __init__(
        self,
        regression: Regression,
        expansion: Expansion,
        clusters: Any,
        repeats: np.ndarray,
        is_exact: bool,
    ) -> None:
        """If `is_exact`, residuals are those of the model with every column, and else the fit's."""
        from scipy.sparse import csr_array

        self.regression, self.expansion, self.is_exact = regression, expansion, is_exact
        n, weights = regression.n_rows, regression.weights.astype(float)
        self.clusters = np.arange(n) if clusters is None else clusters
        self.members = csr_array((np.ones(n), (self.clusters, np.arange(n))))
        # A row that is repeated is so many clusters, unless it has been given one.
        repeats = np.where(repeats > 0, repeats, 1)
        self.copies = repeats if clusters is None else np.ones(self.members.shape[0])
        self.own_weights = weights / repeats
        # The variances that the corrections suppose. The errors themselves do not rely on them.
        is_likelihood = regression.family._is_likelihood
        self.root = np.sqrt(np.maximum(expansion.diagonal, 0) if is_likelihood else weights)
        fitted = expansion.columns.plain[slice(None) if is_exact else expansion.support]
        if regression.is_centered:
            fitted = np.concatenate([fitted, np.ones((1, n))])
        self.basis = _orthonormal(fitted * self.root)
        if is_exact:
            self.response = newton_step(expansion)[0] @ expansion.columns.bent

    def scores(self, directions: Directions) -> np.ndarray:
        """As (estimates, clusters). Their products are the covariances."""
        if not len(directions.coef):
            return np.zeros((0, len(self.copies)))
        gains = [_gains(self._leverage(x)[0]) for x in directions.left.plain * self.root]
        return self._plain_scores(directions) * gains

    def spread(self, directions: Directions) -> Spread:
        white = directions.left.plain * self.root
        gains, freedom, is_seen = zip(*map(self._correction, white), strict=True)
        variance = ((self._plain_scores(directions) * gains) ** 2).sum(axis=1)
        return Spread(variance, np.array(freedom), np.array(is_seen))

    def _plain_scores(self, directions: Directions) -> np.ndarray:
        left = directions.left
        if self.regression.family._has_risk_sets:
            scores = loss_terms.row_scores(self.regression, self.expansion.eta, left.plain)
        else:
            scores = left.plain * self.expansion.gradient
        if self.is_exact:
            scores = scores - left.plain * self.response
        else:
            step = safe_divide(left.plain @ self.expansion.gradient, left.squares())
            scores = scores - left.plain * left.bent * step[:, None]
        return (self.members @ scores.T).T / np.sqrt(self.copies)

    def _leverage(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For one direction, and one copy of each cluster: that, its share, and its fitted part."""
        white, basis = white / np.linalg.norm(white), self.basis
        own = white - basis @ (white @ basis)
        if own @ own > COLLINEAR:  # the column is not in the fit, but its step fits it
            basis = np.column_stack([basis, own / np.linalg.norm(own)])
        shares = self.members @ white**2 / self.copies
        fitted = self.members @ (white[:, None] * basis) / self.copies[:, None]
        return safe_divide((fitted**2).sum(axis=1), shares), shares, fitted

    def _correction(self, white: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """For one direction: the gain of each cluster, the degrees, and `is_seen`."""
        (leverage, shares, fitted), copies = self._leverage(white), self.copies
        gains = _gains(leverage)
        is_seen = (copies * shares)[leverage > _MOST_LEVERAGE].sum() <= _MOST_UNSEEN

        # Satterthwaite's, from the covariance of the clusters' corrected scores.
        fitted *= gains[:, None]
        lost = (fitted**2).sum(axis=1)
        variances = gains**2 * shares - lost
        squares = copies @ variances**2
        if squares * _MANY_DEGREES > 1:
            squares += (((copies * fitted.T) @ fitted) ** 2).sum() - copies @ lost**2
        # Sampling weights, unlike counts, make the heavy rows the noisy ones.
        weighted = self._effective_count(white**2 * self.own_weights)
        freedom = min(safe_divide((copies @ variances) ** 2, squares), weighted)
        return gains, max(float(freedom), 1), bool(is_seen)

    def _effective_count(self, by_row: np.ndarray) -> float:
        shares = self.members @ by_row
        return float(shares.sum() ** 2 / (shares @ (shares / self.copies)))

    def joint_freedom(self, directions: Directions, freedom: np.ndarray) -> float:
        """Of the Wishart matrix that varies as much as these estimates' sandwich does.

        It leaves leverage out, and then loses the share that the single estimates lose to it.
        """
        white = directions.left.plain * self.root
        alone = np.array([self._effective_count(x**2) for x in white])
        basis = _orthonormal(white)
        size, traces = basis.shape[1], self.members @ (basis**2).sum(axis=1)
        squares = sum(((self.members @ (basis * x[:, None])) ** 2).sum(axis=1) for x in basis.T)
        variance = ((traces**2 + squares) / self.copies).sum()
        return float(size * (size + 1) / variance * np.mean(freedom / alone))

    def is_confined(self, X: np.ndarray) -> np.ndarray:
        """For each column, whether it varies, but not outside one cluster."""
        rows = np.flatnonzero(self.regression.weights > 0)
        X, clusters = X[rows], self.clusters[rows]
        is_confined = np.zeros(X.shape[1], bool)
        for row in (0, (clusters != clusters[0]).argmax()):  # one of these two is outside it
            differs = X[row] != X
            is_outside = clusters[:, None] != clusters[differs.argmax(axis=0)]
            is_confined |= ~(differs & is_outside).any(axis=0)
        return is_confined & differs.any(axis=0)


def _gains(leverage: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    """A basis of their span, as (rows, rank)."""
    vectors = safe_divide(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))
    values, axes = np.linalg.eigh(vectors @ vectors.T)
    counts = values > COLLINEAR
    return vectors.T @ (axes[:, counts] / np.sqrt(values[counts]))
