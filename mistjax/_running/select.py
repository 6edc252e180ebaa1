"""The one place that chooses a solver, by what each accepts; and the stages that it will need."""

import math
from typing import Any, NamedTuple

import jax

from mistjax._inputs.parameters import Layout
from mistjax._inputs.regression import Lams, Regression
from mistjax._jax.devices import default_platform
from mistjax._jax.host import is_concrete
from mistjax._jax.pytree import PyTree, static
from mistjax._kernel import library
from mistjax._mist import MIST
from mistjax._solvers.paper.iteration import PaperIteration
from mistjax._solvers.portable.plan import Plan, Shape
from mistjax._solvers.shared.lanes import LANES
from mistjax._solvers.solve import Solver
from mistjax._traits import Scope, Trait, Traits

_KERNEL = Scope("The kernel")
_PORTABLE = Scope(
    "The default solver",
    also=[Trait.PROXIMAL, Trait.FREE_PARAMETERS, Trait.SLOPE, Trait.PENALTY_MATRIX],
)
_NO_OBJECTIVE = "There is no one objective to majorize. Leave solver out."
_MIST = Scope("MIST", but={Trait.RESCALE: _NO_OBJECTIVE})
_JENSEN = "It needs the Poisson family, a dense X and no groups."
_SEPARABLE = Scope("The separable majorizer", but={Trait.SPARSE: _JENSEN, Trait.GROUPS: _JENSEN})

_MUCH_RIDGE = 0.25  # from here a model is likely to have more features than rows
_DEEP = 0.015  # the last λ over the first, below which a tall model has most of its features
_CHEAP_POLISH = 1e8  # multiplications in a Hessian


class Needs(NamedTuple):
    """Each is True unless the arguments that can be read rule it out."""

    null_fit: bool  # the null model has no closed form
    runaway_check: bool
    ridge: bool


class Choices(PyTree):
    """Only `MIST` has leaves here. For the default solver all is static, and hashable."""

    solver: Solver | None  # None if the kernel is sure to run, or with a penalty matrix
    needs: Needs = static()
    is_polished: bool = static()
    is_rescaled: bool = static()
    uses_kernel: bool = static()  # unless the program turns out to be for another device


Task = tuple[Regression, Lams, Choices]


def choose(regression: Regression, lams: Lams, is_on_host: bool = False) -> Choices:
    family, options = regression.family, regression.options
    # Standardized columns give least squares the curvature 1.
    is_rescaled = options.rescale and not options.penalty._is_lasso
    is_rescaled &= not (family.is_quadratic and options.fit_intercept)
    on_kernel = uses_kernel(regression, is_on_host)
    solver = None if on_kernel and is_on_host else _solver_in_jax(regression, lams, is_rescaled)
    flags = is_polished(regression, lams), is_rescaled, on_kernel
    return Choices(solver, needs(regression, lams), *flags)


def _solver_in_jax(regression: Regression, lams: Lams, is_rescaled: bool) -> Solver | None:
    def n_lanes(default: int) -> int:
        return min(lams.batch_size or default, lams.count)

    traits = regression.traits
    if regression.solver is not None:
        _MIST.require(traits)
        if regression.solver.majorizer == "separable":
            _SEPARABLE.require(traits)
            if not regression.family._is_poisson:
                raise ValueError(f"{_SEPARABLE.name} does not cover this family. {_JENSEN}")
        params = jax.ShapeDtypeStruct(regression.coef_shape, regression.dtype)
        return PaperIteration.of(regression.solver, params, n_lanes(LANES))
    _PORTABLE.require(traits)
    if Trait.PENALTY_MATRIX in traits:
        return None
    plan, is_quadratic = Plan.choose(_shape_of(regression, lams)), regression.family.is_quadratic
    # A stored Hessian would need columns for free parameters, and rescaling reads the rows.
    if Trait.FREE_PARAMETERS in traits or (is_rescaled and is_quadratic):
        plan = plan._replace(capacity=None, is_stored=False)
    # Where a loss curves less than the penalty, coefficients jump, and a lane that starts
    # several λ back would leave the valley that the path is following.
    is_concave = not (
        regression.options.penalty._is_lasso or {Trait.PROXIMAL, Trait.SLOPE} & traits
    )
    is_sequential = is_concave and not is_quadratic and lams.starts is None
    is_sequential |= Trait.SLOPE in traits  # lanes would share no sort
    lanes = n_lanes(1 if is_sequential else plan.n_lanes)
    return plan._replace(is_rescaled=is_rescaled, n_lanes=lanes)


def paper_iteration_for(settings: MIST, traits: Traits, layout: Layout) -> PaperIteration:
    """For `minimize`, whose default solver accepts everything."""
    _MIST.require(traits)
    if (h := settings.majorizer) == "separable":
        raise ValueError("solver: the separable majorizer is for mj.fit with the Poisson family.")
    if callable(h):
        settings = settings._replace(majorizer=lambda *pair: h(*map(layout.tree, pair)))
    return PaperIteration.of(settings, jax.ShapeDtypeStruct(layout.start.shape, layout.dtype), 1)


def uses_kernel(regression: Regression, is_on_host: bool = True) -> bool:
    """A traced call may yet be lowered for a CPU, whatever the default device is."""
    is_for_cpu = default_platform() == "cpu"
    if regression.solver is not None or (is_on_host and not is_for_cpu):
        return False
    return _KERNEL.accepts(regression.traits) and library.in_use(warns=is_for_cpu) is not None


def needs(regression: Regression, lams: Lams) -> Needs:
    options, family = regression.options, regression.family
    has_free = _may_be((options.penalty_weights, options.ridge), lambda x: (x[0] + x[1] == 0).any())
    has_free |= options.matrix is not None  # along its null space
    has_closed_form = family.null_fit_is_mean and (regression.offset is None or family.is_quadratic)
    # Rescaling keeps a slope where the loss flattens, so it too holds every penalized coefficient.
    holds_all = options.penalty._is_lasso or options.rescale or Trait.SLOPE in options.traits
    has_zero_lam = lams.values is not None and _may_be(lams.values, lambda values: values[-1] == 0)
    is_proximal = Trait.PROXIMAL in options.penalty._traits
    may_run_away = family._can_run_away and not (lams.is_one_step or is_proximal)
    return Needs(
        null_fit=has_free or bool(family._free) or (options.fit_intercept and not has_closed_form),
        runaway_check=may_run_away and (has_free or has_zero_lam or not holds_all),
        ridge=_may_be(options.ridge, lambda ridge: ridge.any()),
    )


def is_polished(regression: Regression, lams: Lams) -> bool:
    """A lone small fit is solved to its last digits, which then cost little."""
    n, order = regression.n_rows, math.prod(regression.coef_shape)
    return lams.is_single and n * min(order, n) ** 2 <= _CHEAP_POLISH


def _shape_of(regression: Regression, lams: Lams) -> Shape:
    options, family = regression.options, regression.family
    is_ridge = is_concrete(options.l1_ratio) and bool(options.l1_ratio == 0)
    return Shape(
        regression.n_rows,
        regression.n_features + 1,
        n_classes=regression.n_classes,
        n_entries=regression.X.size if regression.is_sparse else None,
        is_deep=_is_deep(lams),
        is_quadratic=family.is_quadratic,
        is_rowwise=family._is_rowwise,
        exceeds_rows=regression.is_grouped
        or Trait.SLOPE in options.traits
        or _may_be(options.ridge, lambda ridge: ridge.max() >= _MUCH_RIDGE),
        is_dense_model=is_ridge or Trait.PROXIMAL in options.penalty._traits,
    )


def _is_deep(lams: Lams) -> bool:
    if lams.max_features is not None:
        return False
    if lams.is_single:
        return not _may_be(lams.values, lambda values: values[0] != 0)
    if lams.values is not None:
        return _may_be(lams.values, lambda values: values[-1] < _DEEP * values[0])
    return lams.min_ratio is None or _may_be(lams.min_ratio, lambda ratio: ratio < _DEEP)


def _may_be(values: Any, test: Any) -> bool:
    return not is_concrete(values) or bool(test(values))
