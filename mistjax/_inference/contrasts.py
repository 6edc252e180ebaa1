"""A factor's levels add up to the intercept, so only their differences can be estimated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mistjax._inference import loss_terms
from mistjax._inputs.checks import did_you_mean
from mistjax._inputs.regression import Regression
from mistjax._results.fit import Fit

_SPENT = 1e-4  # of the mean curvature, below which a level's rows count as fitted perfectly


class Factor(NamedTuple):
    """A categorical column. `reference` and `base` are places among its levels."""

    name: str
    labels: tuple[str, ...]  # "site=a", for each level
    features: np.ndarray  # of each level; −1 for the first of two, which has none
    reference: int | None  # with which the others are reported; None without an intercept
    base: int | None  # with which they are computed and jointly tested: the largest

    @property
    def own(self) -> np.ndarray:
        return self.features[self.features >= 0]

    def others(self, level: int | None) -> np.ndarray:
        return np.array([k for k in range(len(self.labels)) if k != level], int)

    @property
    def reported(self) -> np.ndarray:
        """The feature that stands for each level but the reference."""
        return self.own if len(self.own) == 1 else self.features[self.others(self.reference)]


def find_runaways(regression: Regression, X: np.ndarray, fit: Fit) -> np.ndarray:
    """One level that runs away can take the intercept and every other level along, and the fit
    then marks them all. Only a level whose rows have no curvature left is truly one.
    """
    runaway, encoding = np.array(fit.runaway), regression.encoding
    if encoding is None or not runaway.any():
        return runaway
    eta = fit._linear_predictor(regression.X, regression.offset)
    curvature = loss_terms.terms_at(regression, eta[None]).information[0]
    weights = regression.weights
    for owner in np.unique(encoding.owners[runaway]):
        levels = np.flatnonzero(encoding.owners == owner)
        if len(levels) > 1 and encoding.levels[owner]:
            shares = weights @ X[:, levels] / weights.sum()
            runaway[levels] = curvature @ X[:, levels] < _SPENT * shares * curvature.sum()
    return runaway


def read_factors(
    regression: Regression, X: np.ndarray, runaway: np.ndarray, reference: Any
) -> list[Factor]:
    encoding, factors = regression.encoding, []
    columns = {} if encoding is None else dict(zip(encoding.columns, encoding.levels, strict=True))
    chosen = _read_reference(regression, reference, columns)
    for owner, (name, levels) in enumerate(columns.items()):
        if encoding is None or levels is None or len(levels) < 2:
            continue
        labels = tuple(f"{name}={level}" for level in levels)
        features = np.flatnonzero(encoding.owners == owner)
        if len(levels) == 2:
            factors.append(Factor(name, labels, np.append(-1, features), chosen.get(name, 0), 0))
        elif regression.is_centered:
            base = int((regression.weights @ X[:, features] * ~runaway[features]).argmax())
            factors.append(Factor(name, labels, features, chosen.get(name, 0), base))
        else:
            factors.append(Factor(name, labels, features, None, None))
    return factors


def _read_reference(
    regression: Regression, reference: Any, columns: dict[str, Any]
) -> dict[str, int]:
    if reference is None:
        return {}
    if not isinstance(reference, Mapping):
        raise ValueError("reference must map columns to levels, such as {'site': 'b'}.")
    if reference and not regression.is_centered:
        raise ValueError(
            "reference needs a model with an intercept. Without one, no level is left out."
        )
    places, factors = {}, [name for name, levels in columns.items() if levels is not None]
    for key, level in reference.items():
        if (name := str(key)) not in factors:
            hint = did_you_mean(name, factors)
            raise ValueError(f"reference: X has no categorical column {name!r}.{hint}")
        levels = columns[name]
        matches = [k for k, x in enumerate(levels) if x == level]
        matches += [k for k, x in enumerate(levels) if str(x) == str(level)]
        if not matches:
            raise ValueError(
                f"reference: column {name!r} has no level {level!r} in the fit. Its levels are "
                f"{list(levels[:10])}{' and more' if levels[10:] else ''}."
            )
        places[name] = matches[0]
    return places


def reported_names(names: tuple[str, ...], factors: list[Factor]) -> tuple[str, ...]:
    """A factor of two levels has one feature, which is named after the level that is compared."""
    renamed = list(names)
    for factor in factors:
        if len(factor.own) == 1 and factor.reference == 1:
            renamed[factor.own[0]] = factor.labels[0]
    return tuple(renamed)


def differences(factor: Factor, level: int | None) -> np.ndarray:
    """The matrix that takes a value for each level to each other's difference from `level`."""
    matrix = np.eye(len(factor.labels))[factor.others(level)]
    if level is not None:
        matrix[:, level] = -1
    return matrix


def against_references(coef: Any, factors: list[Factor]) -> tuple[np.ndarray, float]:
    """The coefficients as they are reported, and what the reference levels add to the intercept."""
    padded, reported, shift = np.append(coef, 0).astype(float), coef.astype(float), 0.0
    for factor in factors:
        if factor.reference is not None:
            by_level = padded[factor.features]
            reported[factor.reported] = differences(factor, factor.reference) @ by_level
            shift += by_level[factor.reference]
    return reported, shift


def count_parameters(coef: Any, factors: list[Factor]) -> int:
    """The nonzero coefficients, less those that the intercept makes redundant."""
    is_whole = [len(x.own) > 1 and x.base is not None and coef[x.own].all() for x in factors]
    return int(np.count_nonzero(coef) - sum(is_whole))
