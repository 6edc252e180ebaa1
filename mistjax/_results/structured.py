"""The results of fits with a penalty matrix."""

from typing import Any

from jax import Array

from mistjax._jax.pytree import static
from mistjax._results.fit import Fit
from mistjax._results.minimum import Minimum


class StructuredFit(Fit):
    """The `Fit` of a model with a `penalty_matrix`."""

    penalty_rows: Array | None = None
    multipliers: Array | None = None
    _per_row: Any = None
    _matrix: Any = static(default=None)


class StructuredMinimum(Minimum):
    """The `Minimum` of a function with a `penalty_matrix`."""

    penalty_rows: Array | None = None
    multipliers: Array | None = None
