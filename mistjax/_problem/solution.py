"""What a solver is asked for, and what it hands back. In a plain call the arrays are NumPy's."""

from typing import NamedTuple

import numpy as np
from jax import Array

from mistjax._designs.standardized import Columns
from mistjax._jax.pytree import PyTree


class Path(PyTree):
    """The λ values to solve, largest first, and where to start and stop."""

    lams: Array
    starts: Array | None = None  # (features, classes, λ); None starts each from the one before
    max_features: Array | None = None
    is_cold: Array | None = None  # whether every λ starts where the first does


class Solution(PyTree):
    """Every leaf has λ on its first axis."""

    coef: Array  # (λ, features, classes): standardized, with the intercept last
    loss: Array
    objective: Array
    kkt: Array
    n_iter: Array
    status: Array
    max_eta: Array | None = None
    history: Array | None = None


class Scaling(NamedTuple):
    """What the columns of X − origin and the null model settle."""

    columns: Columns
    null_loss: Array
    perfect_loss: Array
    curvature: Array  # what ridge is weighed against
    lam_max: Array


class Solved(NamedTuple):
    lams: Array  # largest first
    scaling: Scaling
    null_coef: Array | None  # (features + 1, classes); None where it has a closed form
    solution: Solution  # without its `max_eta`
    runaway: Array | None  # shaped as `solution.coef`; None if the arguments rule a runaway out
    features: np.ndarray | None = None  # those two then have only these and the intercept
