"""Fitting a regression, by the plain or the traced route, once or for many members."""

import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mistjax._designs.standardized import Standardized
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import has_x64, is_concrete
from mistjax._jax.numerics import library_settings
from mistjax._results.fit import Fit
from mistjax._running import blas, loading, plain, traced
from mistjax._running.programs import compiled
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._status import Status

_MOST_THREADS = 8
_MEMORY_BESIDE = 2**30  # bytes that the fits of one call may hold together, beside X


def fit_lams(regression: Regression, lams: Lams, progress: Progress = NO_PROGRESS) -> Fit:
    """In a plain call the result's leaves are NumPy's. Invalid input raises, unless it is traced."""
    regression, is_plain = _loaded(regression, lams)
    fit = (
        plain.fit_lams(regression, lams, progress)
        if is_plain
        else traced.fit_lams(regression, lams)
    )
    if is_concrete(fit.status) and Status.INVALID_INPUT in np.asarray(
        jax.block_until_ready(fit.status)
    ):
        require_finite(regression.X, regression.feature_names)
        raise ValueError(
            "The loss, its gradient or the penalty is NaN or inf at the null model. Look for values of "
            f"X, y or offset too large for {regression.dtype}, or a family that is undefined at eta = 0."
        )
    return fit._replace(feature_names=regression.feature_names, _encoding=regression.encoding)


def with_values(regression: Regression, lams: Lams) -> Lams:
    """The default grid as given values, so that fits of other rows can share it."""
    if lams.values is not None:
        return lams
    regression, is_plain = _loaded(regression, lams)
    return lams._replace(values=(plain if is_plain else traced).lam_values(regression, lams))


def column_spread(regression: Regression) -> Any:
    """Each column's weighted standard deviation; 1 for a constant."""
    regression = loading.load(regression)
    weights = loading.padded(regression).weights if regression.is_padded else regression.weights
    spread = _column_spread(regression.design, weights)
    return (np.asarray(spread) if regression.is_padded and is_concrete(spread) else spread)[
        : regression.n_features
    ]


@compiled
def _column_spread(design: Any, weights: Any) -> Any:
    return 1 / Standardized.of(design, weights / weights.sum(), centered=True)[0].factor


def map_fits(
    function: Callable[..., Any],
    members: tuple[Any, ...],
    regression: Regression,
    lams: Lams,
    progress: Progress,
    uses_threads: bool = True,
) -> Any:
    """`vmap(function)(*members)`, for a function that fits `regression` at `lams`.

    In a plain call on a CPU the members take turns on a few threads, with the code of one fit.
    """
    if not loading.is_plain((members, regression, lams)) or (
        jax.default_backend() != "cpu" and not progress.is_shown
    ):
        return jax.vmap(function)(*members)
    size, x64 = len(jax.tree.leaves(members)[0]), has_x64()

    def run(index: int) -> Any:
        with jax.enable_x64(x64), library_settings():  # settings belong to a thread
            return function(*jax.tree.map(operator.itemgetter(index), members))

    n_threads = min(size, _n_threads(regression)) if uses_threads else 1
    results = (
        _on_threads(run, size, n_threads, progress) if n_threads > 1 else map(run, range(size))
    )
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def _on_threads(
    run: Callable[[int], Any], size: int, n_threads: int, progress: Progress
) -> list[Any]:
    pool = ThreadPoolExecutor(n_threads, "mistjax")
    try:
        with blas.one_thread():
            return list(pool.map(run, range(size)))
    except BaseException:
        progress.is_cancelled = True  # so that the fits under way end at their next turn
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _n_threads(regression: Regression) -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    n, p = regression.n_rows, int(np.prod(regression.coef_shape))
    each = 8 * (n * min(p, 2048) + 4 * min(p, 2 * n, 2048) ** 2 + 400 * p)
    return max(1, min(cores, _MOST_THREADS, _MEMORY_BESIDE // each))


def _loaded(regression: Regression, lams: Lams) -> tuple[Regression, bool]:
    is_plain = loading.is_plain((regression._replace(design=None), lams))
    if regression.is_padded != is_plain:  # as when something traced has joined since
        regression = regression._replace(design=None)
    return loading.load(regression, is_plain), is_plain
