"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """How a fit ended. A result's `status` is an integer array that compares with these.

    - `CONVERGED`: `kkt <= tol`.
    - `MAX_ITER`: out of iterations.
    - `SATURATED`: the coefficients run away, as under separation. They are finite, but no minimum.
    - `INVALID_INPUT`: the input would have raised outside `jit`. The coefficients are NaN.
    - `STALLED`: the iterates stopped improving before the residual reached `tol`.
    - `FEATURE_LIMIT`: the path passed `max_features` at a larger λ, so this one was not fitted.
    """

    CONVERGED = 0
    MAX_ITER = 1
    SATURATED = 2
    INVALID_INPUT = 3
    STALLED = 4
    FEATURE_LIMIT = 5


class ConvergenceWarning(UserWarning):
    """A fit ended before its residual reached `tol`, or a fold could not be scored."""
