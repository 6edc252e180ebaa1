"""The driver of every fit: load, solve and report, once or for many members."""

import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mistjax._derivatives import solved as derivatives
from mistjax._derivatives.guards import poisoned
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import has_x64, is_concrete, is_plain
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._results.fit import Fit
from mistjax._running import loading, planning, portable
from mistjax._running.planning import Choices
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._status import Status
from mistjax._units import Solved, report

_POISONED = ("coef", "intercept", "objective", "kkt", "deviance")
_MOST_THREADS = 8
_MEMORY_BESIDE = 2**30  # bytes that the fits of one call may hold together, beside X


def fit_lams(regression: Regression, lams: Lams, progress: Progress = NO_PROGRESS) -> Fit:
    """In a plain call the result's leaves are NumPy's. Invalid input raises, unless it is traced."""
    is_on_host = is_plain((regression, lams))
    regression = loading.load(regression, pads=is_on_host)
    choices = planning.choose(regression, lams)
    if is_on_host:
        solved = _solve_plainly(regression, lams, choices, progress)
        with np.errstate(all="ignore"):  # invalid input raises below
            fit = report(regression, lams, solved)
    else:
        fit = _fit_traced(loading.for_compiled_code(regression), lams, choices)
    if is_concrete(fit.status) and Status.INVALID_INPUT.value in np.asarray(
        jax.block_until_ready(fit.status)
    ):
        require_finite(regression.X, regression.feature_names)
        raise ValueError(
            "The loss, its gradient or the penalty is NaN or inf at the null model. Look for values of "
            f"X, y or offset too large for {regression.dtype}, or a family that is undefined at eta = 0."
        )
    return fit._replace(feature_names=regression.feature_names, _encoding=regression.encoding)


def _solve_plainly(
    regression: Regression, lams: Lams, choices: Choices, progress: Progress
) -> Solved:
    """X is the caller's own, and the response is padded."""
    return portable.solve(regression, lams, choices, progress)


def _solve_traced(regression: Regression, lams: Lams, choices: Choices) -> Solved:
    """This is never differentiated. The regression is as `loading.for_compiled_code` leaves it."""
    return portable.solve(regression, lams, choices)


@compiled
def _fit_traced(regression: Regression, lams: Lams, choices: Choices) -> Fit:
    solving = derivatives.Solving(_solve_traced, choices.needs.null_fit, choices.is_rescaled)
    fit = report(regression, lams, derivatives.solve(solving, regression, lams, choices))
    fields = {name: getattr(fit, name) for name in _POISONED}
    is_invalid = fit.status == Status.INVALID_INPUT.value
    return fit._replace(**poisoned(fields, is_invalid, (regression, lams)))


def with_values(regression: Regression, lams: Lams) -> Lams:
    """The default grid as given values, so that fits of other rows can share it."""
    if lams.values is not None:
        return lams
    idle = regression._replace(solver=None, max_iter=np.zeros((), np.int32))
    grid = lams._replace(starts=None, is_one_step=False)
    return lams._replace(values=fit_lams(idle, grid).lam)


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
    if not is_plain((members, regression, lams)) or (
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
