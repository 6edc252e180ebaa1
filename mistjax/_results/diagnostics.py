"""What every solved result has, and what it says when a solve went wrong."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from mistjax._jax.host import is_concrete, peek
from mistjax._jax.publishing import on_host
from mistjax._results.display import Summarized
from mistjax._status import CONVERGED, INVALID_INPUT, Status, first_few, warn


class Diagnosed(Summarized):
    """One solve, or a stack of them: every leaf has the shape of `lam` in front."""

    lam: Array
    objective: Array
    kkt: Array
    n_iter: Array
    status: Array
    history: Array | None

    @property
    @on_host
    def converged(self) -> Array:
        """Whether `status` is `CONVERGED`, so that `kkt <= tol`."""
        return self.status == CONVERGED

    def __len__(self) -> int:
        if not np.ndim(self.lam):
            raise TypeError("A single fit has no length and no index; a path has both.")
        return len(self.lam)

    def __bool__(self) -> bool:
        return True

    @on_host
    def __getitem__(self, index: Any) -> Self:
        size = len(self)
        if isinstance(index, int | np.integer) and not -size <= index < size:
            raise IndexError(f"Index {index} is out of range for {size} fits.")
        if isinstance(index, str | float) or getattr(index, "dtype", np.dtype(int)).kind == "f":
            raise TypeError(
                "A path is indexed by position. For a given lam, use path.at(lam), mj.fit or cv.best."
            )
        index = np.asarray(index) if isinstance(index, list) else index
        # With the axes of one fit spelt out, an ellipsis stands for the batch's alone.
        index, n_axes = index if isinstance(index, tuple) else (index,), np.ndim(self.lam)
        return jax.tree.map(lambda x: x[index + (slice(None),) * (x.ndim - n_axes)], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def _remedy_for_stall(self, is_narrow: bool) -> str:
        return _IN_FLOAT32 if is_narrow else _IN_FLOAT64

    def _runaway_names(self, where: np.ndarray) -> list[str]:
        return []


_REMEDIES = {
    Status.MAX_ITER: "ran out of iterations (max_iter). Raise max_iter, or loosen tol",
    Status.SATURATED: (
        "saturated: it is near perfect, and the coefficients run away, as when the classes are "
        "separable or the likelihood is monotone. Use a larger lam, add ridge, or use the lasso"
    ),
    Status.PARTLY_SATURATED: (
        "is partly saturated: the coefficients of {names} have no finite optimum, as when a rare "
        "level has no events. They are held where the loss has stopped changing, and the others are "
        "solved. To keep them finite, add ridge or merge the level"
    ),
    Status.STALLED: "stalled: it stopped improving before it was accurate enough. {remedy}",
}
_IN_FLOAT32 = (
    "It ran in float32, whose rounding may allow no more. Loosen tol, or compute in float64: pass X "
    "as float64 NumPy data outside jit, or enable jax_enable_x64 and pass float64 arrays"
)
_IN_FLOAT64 = (
    "tol may be below what float64 or this stopping rule can reach, or the loss may be too far from "
    "smooth. Loosen tol, add ridge, or drop collinear columns"
)


def has_invalid_input(result: Diagnosed) -> bool:
    """False under a transformation, where nothing can be raised."""
    status = result.status
    return is_concrete(status) and INVALID_INPUT in np.asarray(jax.block_until_ready(status))


def warn_unless_converged(
    result: Diagnosed, subject: str = "The fit", kinds: Any = tuple(_REMEDIES), where: Any = True
) -> None:
    """One warning for each of the `kinds` of status that occurs `where`. Under `jit`, none."""
    status = peek(result.status)
    if status is None or not status.any():
        return
    lams, kkt = peek(result.lam), peek(result.kkt)
    for kind in kinds:
        if not (hit := (status == kind) & where).any() or lams is None or kkt is None:
            continue
        names = result._runaway_names(hit) if kind == Status.PARTLY_SATURATED else []
        remedy = result._remedy_for_stall(kkt.itemsize < 8)
        text = _REMEDIES[kind].format(names=first_few(list(map(repr, names))), remedy=remedy)
        place = f"At {hit.sum()} of {hit.size} values of lam, the largest" if hit.ndim else "At"
        worst = f"lam={lams[hit].max():.4g}; kkt reached {kkt[hit].max():.2g}"
        warn(f"{subject} {text}. {place} {worst}.")
