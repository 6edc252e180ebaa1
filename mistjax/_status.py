"""How a fit ended."""

import enum
import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np


class Status(enum.IntEnum):
    """How a fit ended. A result's `status` is an integer array that compares with these.

    - `CONVERGED`: `kkt <= tol`, and with `tol=None` the coefficients are accurate too.
    - `MAX_ITER`: out of iterations.
    - `SATURATED`: the fit is near perfect as a whole, as under complete separation. The
      coefficients are finite, but no minimum.
    - `INVALID_INPUT`: the input would have raised outside `jit`. The coefficients are NaN.
    - `STALLED`: the iterates stopped improving before the residual reached `tol`.
    - `FEATURE_LIMIT`: the path passed `max_features` at a larger λ, so this one was not fitted.
    - `PARTLY_SATURATED`: the coefficients that `runaway` marks have no finite optimum, and are held
      where the loss has stopped changing. The others are solved.
    - `INTERPOLATED`: `path.at` made it from two neighbours, so it has no certificate.
    """

    CONVERGED = 0
    MAX_ITER = 1
    SATURATED = 2
    INVALID_INPUT = 3
    STALLED = 4
    FEATURE_LIMIT = 5
    PARTLY_SATURATED = 6
    INTERPOLATED = 7


# As a solver writes them, with one more for a fit that has not ended.
CONVERGED, MAX_ITER, SATURATED, INVALID_INPUT, STALLED, *_OTHERS = map(np.int32, Status)
FEATURE_LIMIT, PARTLY_SATURATED, INTERPOLATED, RUNNING = *_OTHERS, np.int32(-1)


class ConvergenceWarning(UserWarning):
    """A fit ended before its residual reached `tol`, or a fold could not be scored."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn in the name of the first caller outside the package."""
    package, depth, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, category, stacklevel=depth)


def warn_of_input(message: str) -> None:
    warn(message, UserWarning)


def first_few(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
