"""What a solver is asked for, and what it hands back. In a plain call the arrays are NumPy's."""

from typing import Any, NamedTuple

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


class Rows(PyTree):
    """What a fit with a penalty matrix D has beside its coefficients β."""

    values: Array  # Dβ, exactly 0 or at a bound where the penalty holds it there
    multipliers: Array  # y, with ∇g + Dᵀy = 0 and y a subgradient of the penalty at `values`
    slopes: Array  # β in the units of X, in which fused coefficients are exactly equal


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
    rows: Rows | None = None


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
    bracket: Any = None  # what the solver for a penalty matrix found of the null model and λmax
