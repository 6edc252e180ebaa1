"""Columns of a matrix that has been read, as a dense array."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mistjax._designs.sparse import Sparse
from mistjax._inputs.matrix import as_scipy
from mistjax._jax.host import is_plain, to_numpy


def dense_columns(matrix: Any, features: np.ndarray) -> Any:
    """In a plain call they are NumPy's, in float64."""
    if is_plain(matrix):
        matrix = to_numpy(matrix)
        if isinstance(matrix, Sparse):
            return as_scipy(matrix)[:, features].toarray().astype(float, copy=False)
        return matrix[:, features].astype(float, copy=False)
    if isinstance(matrix, Sparse):
        return matrix.take(jnp.asarray(features, jnp.int32)).values
    return matrix[:, features]
