"""`baseline_hazard`."""

from typing import Any

from mistjax._results.cross_validation import CrossValidation, best_if_validated
from mistjax._results.curves import BaselineHazard, estimate_hazard
from mistjax._results.fit import Fit


def baseline_hazard(
    fit: Fit | CrossValidation, X: Any, y: Any, *, sample_weight: Any = None, offset: Any = None
) -> BaselineHazard:
    """A Cox or Fine–Gray fit's baseline hazard, with ties as the fit had them, like R's `survfit`.

    Args:
        fit: One fit, or a cross-validation, which stands for its `best`. It is not traceable:
            the number of event times is a shape.
        X: The rows that it was fitted on.
        y: Their survival response.
        sample_weight: As in the fit.
        offset: As in the fit.
    """
    return estimate_hazard(best_if_validated(fit), X, y, sample_weight, offset)
