"""Curves in the form that scikit-survival's scorers call."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class StepFunction:
    """`y[i]` from `x[i]` on, and `start` before the first."""

    x: np.ndarray
    y: np.ndarray
    start: float

    @property
    def domain(self) -> tuple[float, float]:
        """The times that the training rows cover. Later ones get the last value."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        if np.isnan(times := np.asarray(times, float)).any():
            raise ValueError("times must not be NaN.")
        return np.append(self.start, self.y)[np.searchsorted(self.x, times, "right")]


def as_functions(times: np.ndarray, values: np.ndarray, start: float) -> np.ndarray:
    return np.fromiter((StepFunction(times, row, start) for row in values), object, len(values))
