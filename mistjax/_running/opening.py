"""Handing X to the kernel: for one fit, or from compiled code for all the members of a batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._designs.standardized import Columns
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import Values
from mistjax._jax.members import Batch, map_members, shared_by
from mistjax._kernel import library
from mistjax._kernel.sessions import DTYPES, Arrays, Settings, TracedSession
from mistjax._running import memory, threads

# It takes a session, its columns, a member's arguments, and how many members share the session's X.
Work = Callable[[TracedSession, Columns, Any, int], Any]


def kernel() -> library.Library:
    found = library.in_use()
    assert found is not None
    return found


def column_shapes(regression: Regression) -> library.Shapes:
    p = regression.n_features
    return kernel().results("measure", regression.dtype, Columns._fields, n_features=p)


def design(
    regression: Regression, n_slabs: int = 1, is_shared: bool = False
) -> tuple[Arrays, Settings]:
    """What "open" takes."""
    X: Any = regression.X
    arrays = {"weights": regression.weights, "origin": regression.origin}
    if regression.is_sparse:
        arrays |= {"values": X.values, "rows": X.rows, "cols": X.cols}
    else:
        arrays |= _dense(X, regression.dtype)
    settings = {
        "n_rows": regression.n_rows,
        "n_features": regression.n_features,
        "is_shared": is_shared,
        "is_centered": regression.is_centered,
        "is_shifted": regression.is_shifted,
        "is_narrowed": regression.is_narrowed,
        "is_narrow": regression.dtype == np.float32,
        "n_threads": threads.n_threads_here(),
        "n_slabs": n_slabs,
    }
    return arrays, settings


def _dense(X: Values, dtype: np.dtype) -> dict[str, Values]:
    """X where it lies, unless the kernel cannot read its dtype or its layout."""
    if X.dtype not in DTYPES or (isinstance(X, np.ndarray) and not X.flags.aligned):
        X = X.astype(dtype)
    if not isinstance(X, np.ndarray):
        return {"X": X}
    if any(stride % X.itemsize for stride in X.strides):
        X = X.copy()
    row_stride, column_stride = np.array(X.strides) // X.itemsize
    return {"X": X, "row_stride": row_stride, "column_stride": column_stride}


def for_each_member(work: Work, arguments: Any, batches: Sequence[Batch]) -> tuple[Columns, Any]:
    """The columns and the result of `work`, for arguments of which the first is a regression.

    Members run several at a time, in one call. If they have one X, it is measured once for all.
    """
    has_own = [_maps_design(batch.is_mapped[0]) for batch in batches]
    if any(has_own) and not has_own[-1]:  # so that the inner members still share theirs
        return map_members(
            lambda own, _: for_each_member(work, own, batches[1:]), arguments, batches[:1], 1
        )
    shared, sizes = shared_by(batches, arguments)[0], tuple(batch.size for batch in batches)
    maps_x = any(any(jax.tree.leaves(batch.is_mapped[0].X)) for batch in batches)
    at_once = min(math.prod(sizes), memory.members_at_once(shared, has_own_matrix=any(has_own)))

    def alone(own: Any, number: Array | None = None) -> tuple[Columns, Any]:
        session, columns = _open(own[0], number, is_shared=at_once > 1 and not maps_x)
        found = work(session, columns, own, 1)
        session.call("close")
        return columns, found

    if not batches:
        return alone(arguments)
    if any(has_own):
        return map_members(alone, arguments, batches, at_once)
    session, columns = _open(shared, is_shared=at_once > 1)

    def sharing(own: Any, number: Array) -> tuple[Any, Any]:
        joined = session.of_member(number)
        return work(joined, columns, own, math.prod(sizes)), joined.handle

    found, session.after = map_members(sharing, arguments, batches, at_once)
    session.call("close")
    return jax.tree.map(lambda x: lax.broadcast(jnp.asarray(x), sizes), columns), found


def _maps_design(is_mapped: Regression) -> bool:
    return any(jax.tree.leaves((is_mapped.X, is_mapped.weights, is_mapped.origin)))


def _open(
    regression: Regression, number: Array | None = None, is_shared: bool = False
) -> tuple[TracedSession, Columns]:
    arrays, settings = design(regression, is_shared=is_shared)
    if is_shared and not regression.is_sparse:  # by column, so that no member needs a copy
        X: Any = arrays["X"]
        arrays = {**arrays, "X": X.T.reshape(X.shape), "row_stride": 1, "column_stride": len(X)}
    session = TracedSession(kernel(), regression.dtype, arrays.get("X"))
    session = session if number is None else session.of_member(number)
    session.call("open", arrays, settings)
    return session, Columns(**session.call("measure", results=column_shapes(regression)))
