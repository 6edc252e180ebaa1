"""Each estimate is the fit's own value, less the loss's gradient in η along some direction."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mistjax._inference import loss_terms, nodewise
from mistjax._inference.contrasts import Factor
from mistjax._inference.expansion import Expansion, unabsorbed
from mistjax._inference.nodewise import Columns
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide


class Directions(NamedTuple):
    """Of some estimates, in the units of X. Vectors are (estimates, rows)."""

    coef: np.ndarray  # at the fit
    score: np.ndarray  # its product with the gradient is minus the Newton step
    left: Columns  # what the fit's other coefficients leave of `score`
    is_known: np.ndarray

    @classmethod
    def zeros(cls, size: int, n: int) -> "Directions":
        left = Columns(np.zeros((size, n)), np.zeros((size, n)))
        return cls(np.zeros(size), np.zeros((size, n)), left, np.ones(size, bool))

    @classmethod
    def stacked(cls, parts: list["Directions"]) -> "Directions":
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def take(self, index: np.ndarray | slice) -> "Directions":
        left = self.left.take(index)
        return Directions(self.coef[index], self.score[index], left, self.is_known[index])

    def combined(self, weights: np.ndarray) -> "Directions":
        """Those of linear combinations, one for each row of `weights`."""
        is_known = ~((weights != 0) & ~self.is_known).any(axis=1)
        left = self.left.combined(weights)
        return Directions(weights @ self.coef, weights @ self.score, left, is_known)

    def plus(self, other: "Directions") -> "Directions":
        left = Columns(self.left.plain + other.left.plain, self.left.bent + other.left.bent)
        is_known = self.is_known & other.is_known
        return Directions(self.coef + other.coef, self.score + other.score, left, is_known)


class NodePenalty(NamedTuple):
    """Of the regressions among the columns: a scaled lasso's or a ridge's, or none."""

    lam: float = 0.0
    ridge: float = 0.0


class Nodes:
    """Finds directions by regressions among the columns."""

    def __init__(
        self,
        regression: Regression,
        expansion: Expansion,
        factors: list[Factor],
        penalty: NodePenalty,
    ) -> None:
        self.regression, self.expansion, self.lam = regression, expansion, penalty.lam
        self.is_penalized = any(penalty)
        is_blind = self.is_penalized and regression.family._has_risk_sets
        self.blind = _blind_to_times(regression, expansion.columns.plain) if is_blind else None
        bases = [x.features[x.base] for x in factors if x.base is not None]
        self.free = np.flatnonzero(~np.isin(expansion.features, bases))
        self.is_identified = np.ones(len(expansion.features), bool)
        # A lasso does not notice that one factor is nested in another.
        if not self.lam or (factors and 2 * len(self.free) < len(expansion.eta)):
            columns = expansion.columns
            gram = (columns.plain @ columns.bent.T)[np.ix_(self.free, self.free)]
            inverse, self.is_identified[self.free] = nodewise.pseudo_inverse(gram)
            if penalty.ridge:
                columns = (self.blind or columns).take(self.free)
                inverse = np.linalg.inv(
                    columns.plain @ columns.bent.T + penalty.ridge * np.eye(len(gram))
                )
            self.inverse = np.zeros((len(expansion.features),) * 2)
            self.inverse[np.ix_(self.free, self.free)] = inverse

    def of_columns(self, features: np.ndarray) -> Iterator[tuple[np.ndarray, Directions]]:
        """Some features at a time, with their directions. Constant columns have none."""
        expansion, columns = self.expansion, self.expansion.columns
        nodes = np.flatnonzero(np.isin(expansion.features, features))
        for block in nodewise.blocks(nodes, max(columns.plain.shape)):
            residuals, is_known = self._residuals(block, block[:0])
            # The fit absorbs part of each direction, and a step that ignored this would fall short.
            left = unabsorbed(expansion, block, residuals) if self.is_penalized else residuals
            slope = np.einsum("ji,ji->j", left.bent, columns.plain[block])
            scale = expansion.scale[block]
            unit = safe_divide(1.0, slope * scale)[:, None]
            left = Columns(unit * left.plain, unit * left.bent)
            coef, is_known = expansion.coef[block] / scale, is_known & (slope > 0)
            directions = Directions(coef, unit * residuals.plain, left, is_known)
            yield expansion.features[block], directions

    def of_levels(self, factor: Factor) -> Directions:
        """Of each level's difference from the base. No level's estimate leaks into another's."""
        expansion, columns = self.expansion, self.expansion.columns
        own = np.flatnonzero(np.isin(expansion.features, factor.own))
        nodes = np.intersect1d(own, self.free)
        found = Directions.zeros(len(factor.labels), len(expansion.eta))
        found.is_known[factor.others(factor.base)] = False
        places = np.searchsorted(factor.features, expansion.features[own])
        found.coef[places] = expansion.coef[own] / expansion.scale[own]
        if factor.base is not None:
            found.coef[:] -= found.coef[factor.base]
        if not len(nodes):
            return found
        residuals, is_known = self._residuals(nodes, own)
        nodes, residuals = nodes[is_known], residuals.take(is_known)
        left = (
            unabsorbed(expansion, own, residuals, are_together=True)
            if self.is_penalized
            else residuals
        )
        slopes = left.bent @ columns.plain[nodes].T
        weights = np.linalg.pinv(slopes) / expansion.scale[nodes, None]
        levels = np.searchsorted(factor.features, expansion.features[nodes])
        found.score[levels], found.is_known[levels] = weights @ residuals.plain, True
        found.left.plain[levels], found.left.bent[levels] = left.combined(weights)
        return found

    def _residuals(self, nodes: np.ndarray, barred: np.ndarray) -> tuple[Columns, np.ndarray]:
        """Of each node, and whether it is more than rounding. A lasso leaves out `barred`."""
        columns, is_left = self.blind or self.expansion.columns, np.ones(len(nodes), bool)
        if self.lam:
            residuals, is_left = nodewise.lasso_residuals(columns, nodes, self.lam, barred)
        else:
            weights = safe_divide(self.inverse[nodes], self.inverse[nodes, nodes, None])
            residuals = columns.combined(weights)
        if self.blind:
            bent = loss_terms.hessian_times(self.regression, self.expansion.eta, residuals.plain)
            residuals = residuals._replace(bent=bent.astype(float))
        return residuals, is_left & self.is_identified[nodes]


def _blind_to_times(regression: Regression, plain: np.ndarray) -> Columns:
    """The columns under the sample weights alone, centred within strata.

    Cox's Hessian weighs each row by its own time. A regression fits that noise, and its residuals then
    give scores with a tenth more variance than they claim.
    """
    weights, strata = regression.weights.astype(float), regression.y.strata
    codes = np.unique(0 * weights if strata is None else strata, return_inverse=True)[1]
    totals = np.array([np.bincount(codes, weights * column) for column in plain])
    plain = plain - safe_divide(totals, np.bincount(codes, weights))[:, codes]
    plain = safe_divide(plain, np.sqrt(plain**2 @ weights)[:, None])
    return Columns(plain, plain * weights)


def of_mean(expansion: Expansion, value: float) -> Directions:
    """Of η at the columns' centre, where it has this value and is unrelated to any slope."""
    score = np.full((1, len(expansion.eta)), 1 / expansion.diagonal.sum())
    left = Columns(score, score * expansion.diagonal)
    return Directions(np.array([value]), score, left, np.ones(1, bool))
