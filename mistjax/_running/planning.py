"""What can be settled before anything is compiled: the solver, and which stages are needed."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mistjax._designs.sparse import Sparse
from mistjax._inputs.checks import as_floats
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.host import is_concrete
from mistjax._labels import Classes
from mistjax._penalties.functions import Lasso
from mistjax._running import padding
from mistjax._solvers.default.plan import LANES, Plan, Shape
from mistjax._solvers.paper.iteration import PaperIteration
from mistjax._solvers.solve import Solver

_MUCH_RIDGE = 0.25  # from here a model is likely to have more features than rows
_DEEP = 0.015  # the last λ over the first, below which a tall model has most of its features
_CHEAP_POLISH = 1e8  # multiplications in a Hessian


class Needs(NamedTuple):
    """Each is True unless the arguments that can be read rule it out."""

    null_fit: bool  # the null model has no closed form
    runaway_check: bool
    overflow: bool  # the model may have more features than the first working set holds


def shape_of(regression: Regression, lams: Lams) -> Shape:
    """The same whether or not X is padded, so that a traced call takes the plain call's steps."""
    options, family, design = regression.options, regression.family, regression.design
    has_groups = options.leader is not None or family.selects_rows
    return Shape(
        *padding.padded_shape(regression.n_rows, regression.n_features),
        n_classes=(*regression.coef_shape, 1)[1],
        n_entries=design.n_stored if isinstance(design, Sparse) else None,
        is_path=not lams.is_single,
        is_deep=_is_deep(lams),
        is_quadratic=family.is_quadratic,
        is_rowwise=family.response_kind != "survival",
        exceeds_rows=has_groups or _may_be(options.ridge, lambda ridge: ridge.max() >= _MUCH_RIDGE),
        is_dense_model=is_concrete(options.l1_ratio) and bool(options.l1_ratio == 0),
    )


def default_plan(regression: Regression, lams: Lams) -> Plan:
    plan, options = Plan.choose(shape_of(regression, lams)), regression.options
    is_rescaled = options.rescale and type(options.penalty) is not Lasso
    # Standardized columns give least squares the curvature 1.
    is_rescaled &= not (regression.family.is_quadratic and options.fit_intercept)
    if is_rescaled and regression.family.is_quadratic:  # its curvature is read from the rows
        plan = plan._replace(capacity=None, is_stored=False)
    # Where a loss curves less than the penalty, coefficients jump, and a lane that starts several
    # λ back would leave the valley that the path is following.
    is_sequential = (
        type(options.penalty) is not Lasso
        and not regression.family.is_quadratic
        and lams.starts is None
    )
    return plan._replace(
        is_rescaled=is_rescaled, n_lanes=_n_lanes(lams, 1 if is_sequential else plan.n_lanes)
    )


def solver_for(regression: Regression, lams: Lams) -> Solver:
    if regression.solver is None:
        return default_plan(regression, lams)
    params = jax.ShapeDtypeStruct(regression.coef_shape, regression.dtype)
    return PaperIteration.of(
        regression.solver, params, _n_lanes(lams, 1 if lams.is_single else LANES)
    )


def needs(regression: Regression, lams: Lams) -> Needs:
    options, family = regression.options, regression.family
    has_free = _may_be((options.penalty_weights, options.ridge), lambda x: (x[0] + x[1] == 0).any())
    has_closed_form = family.null_fit_is_mean and (regression.offset is None or family.is_quadratic)
    is_convex = type(options.penalty) is Lasso or options.rescale
    has_zero_lam = lams.values is not None and _may_be(lams.values, lambda values: values[-1] == 0)
    may_run_away = not (family.is_of_residual or family.is_quadratic or lams.is_one_step)
    shape = shape_of(regression, lams)
    is_capped = (
        Plan.choose(shape).capacity or 0
    ) < 5 * shape.n_rows // 4 or shape.n_entries is not None
    return Needs(
        null_fit=has_free or (options.fit_intercept and not has_closed_form),
        runaway_check=may_run_away and (has_free or has_zero_lam or not is_convex),
        overflow=is_capped
        or shape.exceeds_rows
        or lams.starts is not None
        or _may_be(options.ridge, np.any),
    )


def is_polished(regression: Regression, lams: Lams) -> np.bool_:
    """A lone small fit is solved to its last digits, which then cost little."""
    order = math.prod(regression.coef_shape)
    return np.bool_(
        lams.is_single and regression.n_rows * min(order, regression.n_rows) ** 2 <= _CHEAP_POLISH
    )


def is_narrowed(regression: Regression) -> np.bool_:
    return np.bool_(isinstance(regression.X, np.ndarray) and regression.X.dtype != np.float32)


def for_solver(regression: Regression) -> Regression:
    """Without what the compiled code does not read, and with the penalty in its shared form."""
    penalty = regression.options.penalty._for_solver()
    if penalty is not regression.options.penalty:
        penalty = jax.tree.map(lambda x: as_floats("penalty", x, regression.dtype), penalty)
    bare = regression._replace(
        X=None,
        y=None,
        solver=None,
        classes=Classes(),
        feature_names=None,
        encoding=None,
        y_origin=None,
    )
    return bare.with_options(penalty=penalty, rescale=False)


def _is_deep(lams: Lams) -> bool:
    if lams.is_single or lams.max_features is not None:
        return False
    if lams.values is not None:
        return _may_be(lams.values, lambda values: values[-1] < _DEEP * values[0])
    return lams.min_ratio is None or _may_be(lams.min_ratio, lambda ratio: ratio < _DEEP)


def _n_lanes(lams: Lams, default: int) -> int:
    return default if lams.batch_size is None else min(lams.batch_size, lams.count)


def _may_be(values: Any, test: Any) -> bool:
    return not is_concrete(values) or bool(test(values))
