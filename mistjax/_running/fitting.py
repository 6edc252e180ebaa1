"""The driver of every fit: load, solve and report, once or for many members."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mistjax._derivatives import solved as derivatives
from mistjax._derivatives.guards import poisoned
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.batching import map_in_groups
from mistjax._jax.devices import default_device, default_platform
from mistjax._jax.host import has_x64, is_plain
from mistjax._jax.lowering import choose_when_lowered
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import compiled
from mistjax._results.diagnostics import has_invalid_input
from mistjax._results.fit import Fit
from mistjax._results.structured import KeptMatrix
from mistjax._results.unseen import with_means
from mistjax._running import blas, loading, memory, on_kernel, portable, select, systems_on_kernel
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._running.select import Choices
from mistjax._running.threads import map_on_threads
from mistjax._status import INVALID_INPUT
from mistjax._units import Solved, report

_POISONED = ("coef", "intercept", "objective", "kkt", "deviance", "penalty_rows", "multipliers")
_ROWS_AT_ONCE = 2**21  # of all the members that are mapped together, which bounds their memory


def fit_lams(regression: Regression, lams: Lams, progress: Progress = NO_PROGRESS) -> Fit:
    """In a plain call the result's leaves are NumPy's. Invalid input raises, unless it is traced."""
    is_on_host = is_plain((regression, lams))
    regression = loading.load(regression, pads=is_on_host)
    choices = select.choose(regression, lams, is_on_host)
    if is_on_host:
        solver = on_kernel.solve_plainly if choices.uses_kernel else portable.solve
        solved = solver((regression, lams, choices), progress)  # X is the caller's own
        with np.errstate(all="ignore"):  # invalid input raises below
            fit = report(regression, lams, solved)
    else:
        fit = _fit_traced(loading.for_compiled_code(regression), lams, choices)
    if has_invalid_input(fit):
        require_finite(regression.X, regression.feature_names)
        raise ValueError(
            "The loss, its gradient or the penalty is NaN or inf at the null model. Look for values of "
            f"X, y or offset too large for {regression.dtype}, or a family that is undefined at eta = 0."
        )
    fit = with_means(fit, regression)
    if regression.options.matrix is not None:
        fit = fit._replace(_matrix=KeptMatrix.of(regression.options.matrix))
    return fit._replace(**regression.labels)


def _solve_traced(regression: Regression, lams: Lams, choices: Choices) -> Solved:
    """This is never differentiated. The regression is as `loading.for_compiled_code` leaves it."""
    task = regression, lams, choices
    if not choices.uses_kernel:
        return portable.solve(task)
    shapes = on_kernel.shapes_of(task)
    return choose_when_lowered(on_kernel.solve_traced, portable.solve, shapes, task)


@compiled
def _fit_traced(regression: Regression, lams: Lams, choices: Choices) -> Fit:
    traits = regression.with_options(rescale=choices.is_rescaled).traits
    shortcut = systems_on_kernel.solve if choices.uses_kernel else None
    solving = derivatives.Solving(
        _solve_traced, shortcut, choices.is_polished, choices.needs.ridge, traits
    )
    fit = report(regression, lams, derivatives.solve(solving, regression, lams, choices))
    fields = {name: x for name in _POISONED if (x := getattr(fit, name)) is not None}
    is_invalid = fit.status == INVALID_INPUT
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
    is_batched = default_platform() != "cpu" and not progress.is_shown
    if is_batched or not is_plain((members, regression, lams)):
        return map_in_groups(function, members, max(1, _ROWS_AT_ONCE // regression.n_rows))
    size, x64, device = len(jax.tree.leaves(members)[0]), has_x64(), default_device()

    def run(index: int) -> Any:
        # Settings belong to a thread.
        with jax.enable_x64(x64), jax.default_device(device), library_settings():
            return function(*jax.tree.map(operator.itemgetter(index), members))

    room = memory.room_for_fits(regression, lams) if uses_threads else 1
    in_lockstep = memory.n_slabs(regression) > 1 and select.uses_kernel(regression)
    # BLAS is held even if members go one at a time, since each then has threads of its own.
    with blas.one_thread(with_lapack=not select.uses_kernel(regression)):
        results = map_on_threads(run, size, room, progress, in_lockstep)
    return jax.tree.map(lambda *parts: np.stack(parts), *results)
