"""How many events stand behind an estimate.

They are those to be expected if no column mattered. A rule on the observed ones would keep just the
rare levels that had too many.
"""

import numpy as np

from mistjax._inputs.regression import Regression
from mistjax._jax.numerics import safe_divide

LEAST_EVENTS = 2  # with fewer, one event alone can pass for an effect
LEAST_FOR_SANDWICH = 10  # with fewer, the residuals often hold no event, and show no variance


def expected_events(regression: Regression) -> np.ndarray | None:
    weights = np.asarray(regression.weights, float)
    return regression.family._expected_events(regression.y, weights, regression.offset)


def events_behind(directions: np.ndarray, events: np.ndarray | None) -> np.ndarray:
    """The inverse square of Lyapunov's ratio. For a rare level it is that level's events."""
    if events is None:
        return np.full(len(directions), np.inf)
    sizes = np.abs(directions) * (events > 0)
    sizes = safe_divide(sizes, sizes.max(axis=1, keepdims=True))
    return safe_divide((sizes**2 @ events) ** 3, (sizes**3 @ events) ** 2)
