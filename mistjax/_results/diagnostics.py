"""What every solved result has, and what it says when a solve went wrong."""

import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from mistjax._jax.host import is_concrete
from mistjax._results.display import Summarized
from mistjax._status import ConvergenceWarning, Status


class Diagnosed(Summarized):
    """One solve, or a stack of them: every leaf has the shape of `lam` in front."""

    lam: Array
    objective: Array
    kkt: Array
    n_iter: Array
    status: Array
    history: Array | None

    @property
    def converged(self) -> Array:
        """Whether `kkt <= tol`."""
        return self.status == Status.CONVERGED.value

    def __len__(self) -> int:
        if not np.ndim(self.lam):
            raise TypeError("A single fit has no length and no index; a path has both.")
        return len(self.lam)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Index {index} is out of range for {size} fits.")
        if isinstance(index, str | float) or getattr(index, "dtype", np.dtype(int)).kind == "f":
            raise TypeError(
                "A path is indexed by position. For a given lam, use mj.fit or cv.best."
            )
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))


_REMEDIES = {
    Status.MAX_ITER: "ran out of iterations (max_iter). Raise max_iter, or loosen tol",
    Status.SATURATED: (
        "saturated: the coefficients run away, as when the classes are separable or the "
        "likelihood is monotone. Use a larger lam, add ridge, or use the lasso"
    ),
    Status.STALLED: (
        "stalled before the residual reached tol, which may be below what this precision or "
        "stopping rule can reach. Loosen tol, or enable float64 with jax_enable_x64"
    ),
}


def warn_unless_converged(result: Diagnosed, subject: str = "The fit") -> None:
    if not is_concrete(result.status):
        return
    status = np.asarray(result.status)
    for kind, remedy in _REMEDIES.items() if status.any() else ():
        if (hit := status == kind).any():
            lam, kkt = np.asarray(result.lam)[hit].max(), np.asarray(result.kkt)[hit].max()
            where = f"At {hit.sum()} of {hit.size} values of lam, the largest" if hit.ndim else "At"
            warn(f"{subject} {remedy}. {where} lam={lam:.4g}; kkt reached {kkt:.2g}.")


def warn(message: str) -> None:
    """Warn in the name of the first caller outside the package."""
    package, depth, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        depth, frame = depth + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=depth)


def has_invalid(result: Diagnosed) -> bool:
    return is_concrete(result.status) and bool(
        (np.asarray(result.status) == Status.INVALID_INPUT).any()
    )
