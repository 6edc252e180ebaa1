"""The kernel's entry: what it is told of a regression, and how its results become a `Solved`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from mistjax import _units
from mistjax._designs.standardized import Columns
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax import padding
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_outermost
from mistjax._jax.members import Batch
from mistjax._kernel import library, methods
from mistjax._kernel.loop import Model
from mistjax._kernel.sessions import HostSession, Session, Settings
from mistjax._problem.grid import lam_values
from mistjax._problem.prepared import Prepared
from mistjax._problem.solution import Scaling, Solution, Solved
from mistjax._running import memory, opening, threads
from mistjax._running.progress import Progress
from mistjax._running.select import Task

# Python has its turn this often, to show progress or be interrupted.
_TURN_MS, _TURN_LAMS, _TURNS_OF_A_BAR = 200, 1000, 20
# Each turn allocates the loss's arrays and binds y again, so turns are longer where η is.
_VALUES_PER_MS, _LONGEST_TURN_MS = 400, 1000
_LEAST_PACKED = 2**15  # coefficients, from which it pays to report on the used features alone
_OF_SOLUTION = "coef", "loss", "objective", "kkt", "n_iter", "status"


def solve_plainly(task: Task, progress: Progress) -> Solved:
    regression, lams, _ = task
    n_values, n_slabs = regression.n_rows * regression.n_classes, memory.n_slabs(regression)
    turns = {
        "turn_ms": max(_TURN_MS, min(n_values // _VALUES_PER_MS, _LONGEST_TURN_MS)),
        "turn_lams": -(-lams.count // _TURNS_OF_A_BAR) if progress.is_shown else _TURN_LAMS,
        "n_fits": 1,
    }
    arrays, settings = opening.design(
        regression, n_slabs
    )  # X must live until the session is closed
    watch = methods.watches[-1] if methods.watches else None
    limits = {"memory": memory.spare_for(regression, lams), "overrides": watch and watch.overrides}
    session = HostSession(opening.kernel(), regression.dtype, progress.update, threads.keep_in_step)
    try:
        session.call("open", {**arrays, **limits}, settings)
        session.read(n_slabs if n_slabs > 1 else 0)
        columns = Columns(**session.call("measure", results=opening.column_shapes(regression)))
        with np.errstate(all="ignore"):  # invalid input has a status
            _solve(session, task, columns, turns)
        is_packed = regression.n_features * lams.count >= _LEAST_PACKED
        shapes = _result_shapes(task, int(*session.ask("n_used")) if is_packed else None)
        if watch is not None:
            counts = session.ask("counts")[0].tolist()
            watch.counts.update(dict(zip(opening.kernel().methods, counts, strict=True)))
        results = session.call("finish", results=shapes)
        return _solved(columns, results)
    finally:
        session.call("close")


def solve_traced(task: Task, batches: Sequence[Batch]) -> Solved:
    def solve(session: Session, columns: Columns, task: Task, n_fits: int) -> Any:
        _solve(session, task, columns, {"turn_ms": 0, "turn_lams": 0, "n_fits": n_fits})
        return session.call("finish", results=_result_shapes(task))

    return _solved(*opening.for_each_member(solve, task, batches))


def shapes_of(task: Task) -> Solved:
    columns: Any = opening.column_shapes(task[0])
    return _solved(Columns(**columns), _result_shapes(task))


def _solve(session: Session, task: Task, columns: Columns, turns: Settings) -> None:
    regression, lams, choices = task
    options, family = regression.options, regression.family
    parameters = options.penalty._for_solver()._for_kernel()
    grid = functools.partial(lam_values, regression, lams, factor=columns.factor)
    # Without ridge the default grid is λmax times known shares, so the kernel need not wait for it.
    has_shares, one = lams.values is None and not choices.needs.ridge, np.ones((), regression.dtype)
    values = grid(one, one) if has_shares else lams.values
    arrays = {
        **Prepared.on_columns(regression, columns)._asdict(),
        **parameters,
        "offset": regression.offset,
        "tol": regression.tol,
        "max_iter": regression.max_iter,
        "valid": regression.valid,
        "lams": values,
        "max_features": lams.max_features,
    }
    if lams.starts is not None:
        arrays["starts"] = _units.standardized_starts(regression, lams.starts, columns)
    model = _model(regression, lams, has_penalty=not parameters)
    settings = {
        "n_classes": regression.n_classes,
        "n_lams": lams.count,
        "has_shares": has_shares,
        "n_padded": len(model.offset),
        "n_padded_terms": model.n_terms,
        "fit_intercept": options.fit_intercept,
        "selects_rows": family.selects_rows,
        "is_quadratic": family.is_quadratic,
        "is_of_residual": family.is_of_residual,
        "is_rowwise": family._is_rowwise,
        "is_narrow": regression.dtype == np.float32,
        "is_one_step": lams.is_one_step,
        "is_polished": choices.is_polished,
        "is_rescaled": choices.is_rescaled,
        "has_closed_form": not choices.needs.null_fit,
    }
    session.call("start", arrays, {**settings, **turns})
    session.run(model, lams.count, grid if values is None else None)


def _model(regression: Regression, lams: Lams, has_penalty: bool) -> Model:
    n, n_classes, options = regression.n_padded, regression.n_classes, regression.options
    assert n is not None
    if regression.offset is None:
        offset: Any = np.zeros((n, n_classes), regression.dtype)
    else:
        offset = xp.broadcast_to(padding.repeat_last(regression.offset, n), (n, n_classes))
    response, weights = regression.response, padding.pad(regression.weights, n)
    if not is_outermost():  # XLA would otherwise fold a data set that a caller's `jit` closes over
        response, weights = jax.tree.map(lax.optimization_barrier, (response, weights))
    penalty, n_terms = None, 0
    if has_penalty:
        per_feature = n_classes * (1 if options.within is None else 2)
        penalty = options.penalty._for_solver()
        n_terms = padding.padded_size((regression.n_features + 1) * per_feature, 128)
    flags = options.fit_intercept, lams.is_one_step
    return Model(regression.family, response, weights, offset, penalty, n_terms, *flags)


def _result_shapes(task: Task, n_used: int | None = None) -> library.Shapes:
    """With `n_used`, for the features that some λ uses."""
    regression, lams, choices = task
    names: tuple[str, ...] = ("lams", *_OF_SOLUTION, *Scaling._fields[1:])
    names += ("null_coef",) * choices.needs.null_fit
    names += ("runaway",) * choices.needs.runaway_check + ("features",) * (n_used is not None)
    p = regression.n_features
    sizes = {"n_lams": lams.count, "n_classes": regression.n_classes, "n_features": p}
    sizes["n_reported"] = p if n_used is None else n_used
    return opening.kernel().results("finish", regression.dtype, names, **sizes)


def _solved(columns: Columns, results: Mapping[str, Any]) -> Solved:
    scaling = Scaling(columns, *(results[name] for name in Scaling._fields[1:]))
    solution = Solution(*(results[name] for name in _OF_SOLUTION))
    optional = results.get("runaway"), results.get("features")
    return Solved(results["lams"], scaling, results.get("null_coef"), solution, *optional)
