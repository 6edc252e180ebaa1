"""The kernel's entry: what it is told of a regression, and how its results become a `Solved`."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from mistjax._designs.sparse import Sparse
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax import padding
from mistjax._jax.host import is_outermost, namespace
from mistjax._jax.lowering import Batch, map_members, shared_by
from mistjax._kernel.library import Library
from mistjax._kernel.loop import Model
from mistjax._kernel.sessions import DTYPES, Arrays, HostSession, Settings, Shapes, TracedSession
from mistjax._penalties.functions import Geman, Lasso, Log, Tapered
from mistjax._running import memory, threads
from mistjax._running.planning import Choices
from mistjax._running.progress import Progress
from mistjax._solvers.shared.path import Solution
from mistjax._units import Scaling, Solved

Task = tuple[Regression, Lams, Choices]

_PENALTY_KINDS = {Tapered: 0, Geman: 1, Log: 2}  # as `Penalty::Kind`
_USERS_PENALTY = 3
# Python has its turn this often, to show progress or be interrupted.
_TURN_MS, _TURN_LAMS, _TURNS_OF_A_BAR = 200, 1000, 20
# Each turn allocates the loss's arrays and binds y again, so turns are longer where η is.
_VALUES_PER_MS, _LONGEST_TURN_MS = 400, 1000
# Lanes share each pass over X, but take more steps. That pays once a tall X has left the cache.
_LANES, _LEAST_ENTRIES_FOR_LANES = 4, 2**20
_LEAST_PACKED = 2**15  # coefficients, from which it pays to report on the used features alone


def solve_plainly(library: Library, task: Task, progress: Progress) -> Solved:
    regression, lams, _ = task
    turn_lams = -(-lams.count // _TURNS_OF_A_BAR) if progress.is_shown else _TURN_LAMS
    n_values = regression.n_rows * _n_classes(regression) * _n_lanes(regression, lams)
    turn_ms = max(_TURN_MS, min(n_values // _VALUES_PER_MS, _LONGEST_TURN_MS))
    turns = {"turn_ms": turn_ms, "turn_lams": turn_lams, "n_fits": 1}
    of_design, layout = _design(regression, memory.n_slabs(regression))
    spare = np.float64(memory.spare_for(regression, lams))

    def before_slab(n_left: int) -> None:
        progress.update(0)
        threads.keep_in_step()

    session = HostSession(library, before_slab)
    try:
        session.open({**of_design, "memory": spare}, layout)
        arrays, settings, model, shapes = _fit(task, turns)
        session.solve(arrays, settings, model, progress.update)
        if regression.n_features * lams.count >= _LEAST_PACKED:
            shapes = _packed(shapes, session.n_used_features())
        return _solved(session.results(shapes))
    finally:
        session.close()


def solve_traced(task: Task, batches: Sequence[Batch]) -> Solved:
    """Members of a batch take turns. If they have one X, it is measured once for all."""
    if any(_maps_design(batch.is_mapped[0]) for batch in batches):
        return map_members(functools.partial(solve_traced, batches=batches[1:]), task, batches[0])
    turns = {"turn_ms": 0, "turn_lams": 0, "n_fits": math.prod(batch.size for batch in batches)}
    session = TracedSession()
    session.open(*_design(shared_by(batches, task)[0]))

    def solve(task: Task, batches: Sequence[Batch]) -> Solved:
        if batches:
            return map_members(functools.partial(solve, batches=batches[1:]), task, batches[0])
        return _solved(session.fit(*_fit(task, turns)))

    solved = solve(task, batches)
    session.close(after=solved.solution.status)
    return solved


def shapes_of(task: Task) -> Solved:
    return _solved(_result_shapes(task))


def _maps_design(is_mapped: Regression) -> bool:
    return any(jax.tree.leaves((is_mapped.X, is_mapped.weights, is_mapped.origin)))


def _design(regression: Regression, n_slabs: int = 1) -> tuple[Arrays, Settings]:
    X, arrays = regression.X, {"weights": regression.weights, "origin": regression.origin}
    if isinstance(X, Sparse):
        arrays |= {"values": X.values, "rows": X.rows, "cols": X.cols}
    else:
        arrays |= _dense(X, regression.dtype)
    settings = {
        "n_rows": regression.n_rows,
        "n_features": regression.n_features,
        "is_centered": regression.is_centered,
        "is_shifted": regression.is_shifted,
        "is_narrow": regression.dtype == np.float32,
        "is_narrowed": regression.is_narrowed,
        "n_threads": threads.n_threads_here(),
        "n_slabs": n_slabs,
    }
    return arrays, settings


def _dense(X: Any, dtype: Any) -> Arrays:
    """X where it lies, unless the kernel cannot read its dtype or its layout."""
    if X.dtype not in DTYPES or (isinstance(X, np.ndarray) and not X.flags.aligned):
        X = X.astype(dtype)
    if not isinstance(X, np.ndarray):
        return {"X": X}
    if any(stride % X.itemsize for stride in X.strides):
        X = X.copy()
    row_stride, column_stride = np.array(X.strides) // X.itemsize
    return {"X": X, "row_stride": row_stride, "column_stride": column_stride}


def _fit(task: Task, turns: Settings) -> tuple[Arrays, Settings, Model, Any]:
    regression, lams, choices = task
    options, family = regression.options, regression.family
    penalty: Any = options.penalty._for_solver()
    kind = _PENALTY_KINDS.get(type(penalty), _USERS_PENALTY)
    arrays = {
        "offset": regression.offset,
        "tol": regression.tol,
        "max_iter": regression.max_iter,
        "valid": regression.valid,
        "lams": lams.values,
        "min_ratio": lams.min_ratio,
        "max_features": lams.max_features,
    }
    for name in ("penalty_weights", "ridge", "leader", "lower", "upper", "l1_ratio", "within"):
        arrays[name] = getattr(options, name)
    if isinstance(penalty, Tapered):
        arrays |= {"knot": penalty.knot, "rate": penalty.rate}
    elif kind != _USERS_PENALTY:
        arrays["rate"] = penalty.delta
    if lams.starts is not None:
        y_origin = 0 if regression.y_origin is None else regression.y_origin
        arrays |= {"start_slopes": lams.starts.slopes, "start_levels": lams.starts.level - y_origin}

    model = _model(task, penalty if kind == _USERS_PENALTY else None)
    settings = {
        "n_classes": model.offset.shape[1],
        "n_lams": lams.count,
        "n_lanes": model.n_lanes,
        "n_padded": len(model.offset),
        "n_padded_terms": model.n_terms,
        "penalty": kind,
        "fit_intercept": options.fit_intercept,
        "standardize": options.standardize,
        "selects_rows": family.selects_rows,
        "is_quadratic": family.is_quadratic,
        "is_of_residual": family.is_of_residual,
        "is_rowwise": family.response_kind != "survival",
        "is_narrow": regression.dtype == np.float32,
        "is_one_step": lams.is_one_step,
        "is_polished": choices.is_polished,
        "is_rescaled": choices.is_rescaled,
        "has_closed_form": not choices.needs.null_fit,
    }
    return arrays, {**settings, **turns}, model, _result_shapes(task)


def _model(task: Task, users_penalty: Any) -> Model:
    regression, lams, _ = task
    n, n_classes = regression.n_padded, _n_classes(regression)
    assert n is not None
    offset = regression.offset
    if offset is None:
        offset = np.zeros((n, n_classes), regression.dtype)
    elif len(offset) < n:
        offset = padding.repeat_last(offset, n)
    response, weights = regression.response, padding.pad(regression.weights, n)
    if not is_outermost():  # XLA would otherwise fold a data set that a caller's `jit` closes over
        response, weights = jax.tree.map(lax.optimization_barrier, (response, weights))
    n_terms = 0
    if users_penalty is not None:
        per_feature = n_classes * (1 if regression.options.within is None else 2)
        n_terms = padding.padded_size((regression.n_features + 1) * per_feature, 128)
    return Model(
        regression.family,
        response,
        weights,
        namespace(offset).broadcast_to(offset, (n, n_classes)),
        users_penalty,
        n_terms,
        _n_lanes(regression, lams),
        lams.is_one_step,
    )


def _n_classes(regression: Regression) -> int:
    return (*regression.coef_shape, 1)[1]


def _n_lanes(regression: Regression, lams: Lams) -> int:
    family, options, n, p = (
        regression.family,
        regression.options,
        regression.n_rows,
        regression.n_features,
    )
    is_tall = (
        n >= 4 * p and n * p >= _LEAST_ENTRIES_FOR_LANES and not isinstance(regression.X, Sparse)
    )
    # A concave path must follow one valley, and other methods keep the state of one λ.
    is_lasso = type(options.penalty) is Lasso and options.leader is None and not family.has_columns
    is_path = lams.count >= 4 * _LANES and lams.starts is None and lams.max_features is None
    return _LANES if is_tall and is_lasso and is_path and not family.is_quadratic else 1


def _result_shapes(task: Task) -> dict[str, jax.ShapeDtypeStruct]:
    regression, lams, choices = task
    p, n_classes = regression.n_features, _n_classes(regression)
    return _shapes(p, n_classes, lams.count, regression.dtype, choices.needs.runaway_check)


@functools.lru_cache(64)
def _shapes(
    p: int, n_classes: int, n_lams: int, dtype: Any, has_runaway: bool
) -> dict[str, jax.ShapeDtypeStruct]:
    coef = n_lams, p + 1, n_classes
    floats = {
        "coef": coef,
        "null_coef": coef[1:],
        "null_intercept": (n_classes,),
        **dict.fromkeys(("lams", "loss", "objective", "kkt"), (n_lams,)),
        **dict.fromkeys(("center", "factor"), (p,)),
        **dict.fromkeys(("null_loss", "perfect_loss", "curvature", "lam_max"), ()),
    }
    shapes = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in floats.items()}
    shapes |= dict.fromkeys(("n_iter", "status"), jax.ShapeDtypeStruct((n_lams,), np.int32))
    return shapes | ({"runaway": jax.ShapeDtypeStruct(coef, bool)} if has_runaway else {})


def _packed(shapes: Shapes, n_used: int) -> Shapes:
    n_lams, _, n_classes = shapes["coef"].shape
    packed = {"features": jax.ShapeDtypeStruct((n_used,), np.intp)}
    for name in shapes.keys() & {"coef", "runaway"}:
        packed[name] = jax.ShapeDtypeStruct((n_lams, n_used + 1, n_classes), shapes[name].dtype)
    return {**shapes, **packed}


def _solved(results: dict[str, Any]) -> Solved:
    scaling = Scaling(*(results[name] for name in Scaling._fields))
    fields = (results[name] for name in ("coef", "loss", "objective", "kkt", "n_iter", "status"))
    solution = Solution(*fields, None, None)  # type: ignore[call-arg]
    optional = results.get("runaway"), results.get("features")
    return Solved(results["lams"], scaling, results["null_coef"], solution, *optional)
