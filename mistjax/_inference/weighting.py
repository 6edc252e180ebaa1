"""What a sample weight is: a number of repeated rows, or the precision of one row."""

from typing import Any, Literal, NamedTuple

import numpy as np

from mistjax._inputs.checks import Checks, one_of
from mistjax._inputs.read import read_sample_weight
from mistjax._inputs.regression import Regression
from mistjax._status import warn_of_input

Weighting = Literal["frequency", "precision"] | None
_ALIKE = 0.01  # where the mean weight is this near to 1, so are the two readings' variances


class Weighed(NamedTuple):
    regression: Regression  # whose weights add up to its observations
    unit: float  # what they were divided by
    repeats: np.ndarray  # how many residuals each row stands for


def weigh(
    regression: Regression,
    sample_weight: Any,
    weighting: Any,
    *,
    is_table: bool = False,
    is_quasi: bool = False,
    sandwich: bool = False,
) -> Weighed:
    """`is_table` if y was successes and failures, whose trials multiply the weights."""
    if weighting is not None:
        one_of("weighting", weighting, "frequency", "precision")
    family, counts = regression.family, np.asarray(regression.weights > 0)
    weights = read_sample_weight(Checks(), sample_weight, regression.n_rows, float)
    mean = float(weights[weights > 0].mean())
    has_own_scale = sandwich or not family._is_likelihood or family._has_dispersion
    if weighting == "precision" or (weighting is None and sandwich):
        # Counts keep their weights, which say how many events there are.
        unit = mean if has_own_scale else min(mean, 1) if is_quasi else 1
        scaled = regression._replace(weights=(regression.weights / unit).astype(regression.dtype))
        return Weighed(scaled, unit, counts.astype(float))

    # All the trials of a proportion give one residual, as all the exposure of a rate does.
    is_mean = family._is_of_counts and not is_table and (regression.y[counts] % 1 != 0).any()
    is_mean &= family.response_kind == "binary" or not (weighting or is_quasi)
    repeats = counts.astype(float) if is_mean else weights * counts
    total, n_rows = regression.weights.sum(dtype=float), counts.sum()
    if total < (1 - _ALIKE) * n_rows:
        warn_of_input(
            f"The sample weights count as rows, but they sum to {total:.3g} over {n_rows} rows, so "
            "they cannot be counts. Rescale them to a mean of 1, or pass weighting='precision'."
        )
    elif not weighting and (has_own_scale or is_quasi) and repeats.sum() > (1 + _ALIKE) * n_rows:
        warn_of_input(
            f"The sample weights are read as repeats, so these {n_rows} rows count as "
            f"{repeats.sum():.6g}. If each row is one rate or mean, and its weight the exposure or "
            f"count behind it, errors are about {np.sqrt(mean):.3g} times too small. Say which is "
            "meant: weighting='frequency' or weighting='precision'."
        )
    return Weighed(regression, 1.0, repeats)
