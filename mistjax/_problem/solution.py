"""What a solver is asked for, and what it hands back."""

from typing import NamedTuple

import numpy as np

from mistjax._jax.arrays import Values
from mistjax._jax.pytree import PyTree


class Path(PyTree):
    """The λ values to solve, largest first, and where to start and stop."""

    lams: Values
    starts: Values | None = None  # (features, classes, λ); None starts each from the one before
    max_features: Values | float = np.inf


class Solution(PyTree):
    """Every leaf has λ on its first axis."""

    coef: Values  # (λ, features, classes): standardized, with the intercept last
    loss: Values
    objective: Values
    kkt: Values
    n_iter: Values
    status: Values
    max_eta: Values | None = None
    history: Values | None = None


class Scaling(NamedTuple):
    """What the columns of X − origin and the null model settle."""

    center: Values
    factor: Values
    null_loss: Values
    perfect_loss: Values
    curvature: Values  # what ridge is weighed against
    lam_max: Values


class Solved(NamedTuple):
    lams: Values  # largest first
    scaling: Scaling
    null_coef: Values  # (features + 1, classes)
    solution: Solution  # without its `max_eta`
    runaway: Values | None  # shaped as `solution.coef`; None if the arguments rule a runaway out
    features: np.ndarray | None = None  # those two then have only these and the intercept
