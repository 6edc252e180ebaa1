"""How many events stand behind an estimate.

They are those to be expected if no column mattered. A rule on the observed ones would keep just the
rare levels that had too many.
"""

import numpy as np

from mistjax._families import glm
from mistjax._families.cox import Cox
from mistjax._families.quantile import Quantile
from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide

LEAST_EVENTS = 2  # with fewer, one event alone can pass for an effect
LEAST_FOR_SANDWICH = 10  # with fewer, the residuals often hold no event, and show no variance


def expected_events(regression: Regression) -> np.ndarray | None:
    """Of each row, or None for a family that has no rare outcome."""
    family, y, weights = regression.family, regression.y, regression.weights.astype(float)
    if isinstance(family, Cox):
        return weights * np.average(y.event, weights=weights)
    if isinstance(family, Quantile):
        return weights * min(float(family.q), 1 - float(family.q))  # type: ignore[arg-type]
    if isinstance(family, glm.Binomial | glm.Probit):
        share = np.average(y, weights=weights)
        return weights * min(share, 1 - share)
    if isinstance(family, glm.Poisson):
        offset = np.zeros(len(y)) if regression.offset is None else regression.offset[:, 0]
        offset = np.where(weights > 0, offset, -np.inf)
        exposure = weights * np.exp(offset - offset.max())
        return exposure * (weights @ y) / exposure.sum()
    if isinstance(family, glm.NegativeBinomial | glm.Tweedie | glm.Gamma):
        return weights * np.average(y > 0, weights=weights)
    return None


def events_behind(directions: np.ndarray, events: np.ndarray | None) -> np.ndarray:
    """The inverse square of Lyapunov's ratio. For a rare level it is that level's events."""
    if events is None:
        return np.full(len(directions), np.inf)
    sizes = np.abs(directions) * (events > 0)
    sizes = safe_divide(sizes, sizes.max(axis=1, keepdims=True))
    return safe_divide((sizes**2 @ events) ** 3, (sizes**3 @ events) ** 2)
