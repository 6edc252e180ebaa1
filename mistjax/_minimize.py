"""`minimize` and `minimize_path`: any smooth function of a pytree, with any penalty."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from mistjax._fit import PenaltyLike
from mistjax._inputs import entries, options
from mistjax._inputs.checks import Checks, as_floats, unwrapped
from mistjax._inputs.lams import read_grid
from mistjax._inputs.parameters import Layout
from mistjax._inputs.regression import Lams
from mistjax._jax.arrays import xp
from mistjax._jax.closure import Closure
from mistjax._jax.devices import on_inputs_device
from mistjax._jax.host import is_concrete, is_outermost, to_numpy
from mistjax._jax.numerics import library_settings
from mistjax._jax.programs import recheck_user_code
from mistjax._jax.publishing import publish
from mistjax._mist import MIST
from mistjax._problem.composed import Composed
from mistjax._problem.function_loss import FunctionLoss
from mistjax._problem.prepared import Prepared
from mistjax._results.diagnostics import has_invalid_input, warn_unless_converged
from mistjax._results.minimum import Minimum, as_leaf
from mistjax._results.structured import StructuredMinimum
from mistjax._running import minimizing, select

_LAST_SHARE = 0.01  # of λmax, as for a wide regression: nothing says that the data are ample


def minimize(
    loss: Callable[..., Any],
    init: Any,
    lam: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    penalty: PenaltyLike = "lasso",
    ridge: Any = 0.0,
    penalty_weights: Any = None,
    groups: Any = None,
    within: ArrayLike = 0.0,
    lower: Any = None,
    upper: Any = None,
    penalty_matrix: Any = None,
    solver: MIST | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
) -> Minimum:
    """Minimize loss(params, *args) + Σ p(|θⱼ|; λωⱼ) + λ Σ εⱼθⱼ² over the entries θ of a pytree.

    The result is differentiable in `args`, in values that `loss` closes over, and in the
    penalty. An option for each entry is a pytree like `init`, or a prefix of one, in which
    None stands for the default.

    Args:
        loss: A pure, smooth function that returns one number. It may be NaN outside its domain.
        init: The start: any pytree. Its floating-point and complex leaves are the parameters,
            and the others pass through. A complex entry is penalized by its modulus.
        lam: λ ≥ 0, or a vector of them, each solved from `init`.
        args: Further arguments of `loss`.
        has_aux: Whether `loss` returns `(value, aux)`. The result then has `aux` at the solution.
        penalty: As for `fit`. A `Proximal` acts on the whole pytree.
        ridge: ε, for each entry. One number spares the entries whose ω is 0.
        penalty_weights: ω, for each entry. 0 leaves one free, and inf holds it at 0. It must be
            the same throughout a group, where it replaces the root of the group's size.
        groups: An integer label for each entry. A group may span leaves.
        within: The share of the penalty that acts on single entries within groups.
        lower: A bound of at most 0, for each entry. With groups it must be 0 or −inf.
        upper: Likewise, of at least 0.
        penalty_matrix: As for `fit`, with a column for each entry, in the order of
            `jax.flatten_util.ravel_pytree`. The options above are then vectors, for its rows.
        solver: None for thresholded quasi-Newton steps, or a `MIST`.
        tol: Stop at `kkt <= tol`. By default the parameters must be accurate too.
        max_iter: The most gradients, or applications of `MIST`'s map; 100,000 by default.

    >>> def loss(params, target):
    ...     return jnp.sum((params["w"] - target) ** 2) / 2
    >>> result = mj.minimize(loss, {"w": jnp.zeros(2)}, 1.0, args=(jnp.array([3.0, 0.5]),))
    >>> result.params["w"].round(4).tolist()
    [2.0, 0.0]
    """
    return _minimize(**locals())


def minimize_path(
    loss: Callable[..., Any],
    init: Any,
    lams: ArrayLike | None = None,
    *,
    n_lams: int = 100,
    lam_min_ratio: ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    penalty: PenaltyLike = "lasso",
    ridge: Any = 0.0,
    penalty_weights: Any = None,
    groups: Any = None,
    within: ArrayLike = 0.0,
    lower: Any = None,
    upper: Any = None,
    penalty_matrix: Any = None,
    solver: MIST | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
) -> Minimum:
    """`minimize` from the largest λ down, each from the solution before. It has the same keywords.

    Args:
        lams: The λ values, whose order the result keeps. By default they run from λmax, where the
            first penalized entry leaves 0, evenly in log λ. A `Proximal` needs them given.
        n_lams: The length of the default grid.
        lam_min_ratio: Its last λ over its first; 0.01 by default.

    >>> path = mj.minimize_path(lambda w: jnp.sum((w - jnp.array([4.0, 1.0])) ** 2) / 2, jnp.zeros(2))
    >>> float(path.lam[0]), path.params.shape
    (4.0, (100, 2))
    """
    return _minimize(**locals())


@on_inputs_device
@library_settings()
def _minimize(loss: Callable[..., Any], init: Any, args: Any, **keywords: Any) -> Minimum:
    recheck_user_code()
    given, checks = SimpleNamespace(**keywords), Checks()
    args = jax.tree.map(unwrapped, args if isinstance(args, tuple) else (args,))
    value = _value_of(loss, given.has_aux)
    layout = Layout(init, lambda params: value(params, *args))
    dtype, start = layout.dtype, layout.start
    if is_concrete(start):  # a traced one is checked with its loss
        checks.finite("init", start, "entry")
    like = jax.ShapeDtypeStruct(start.shape, dtype)
    function = Closure.trace(lambda x, *args: value(layout.tree(x), *args), like, args=args)
    objective = entries.read_with_matrix(checks, layout, given)
    regularizer, traits = Prepared.of(objective).of_entries(objective.penalty), objective.traits
    if objective.matrix is not None:
        regularizer = Composed.of(objective.matrix, regularizer, np.zeros((len(start), 1, 1), bool))

    if "lam" in keywords:
        values = as_floats("lam", given.lam, dtype)
        checks.nonnegative("lam", values, "position")
        lams, shape = Lams(values.ravel(), values.size), values.shape
    else:
        ratio = _LAST_SHARE if given.lam_min_ratio is None else given.lam_min_ratio
        lams = read_grid(checks, given.lams, given.n_lams, ratio, traits, dtype)
        shape = (lams.count,)
    solver, is_cold = None, "lam" in keywords and lams.count > 1
    if given.solver is not None:
        settings = options.read_solver(checks, given.solver, dtype)
        solver = select.paper_iteration_for(settings, traits, layout)
    limits = options.read_limits(checks, given.tol, given.max_iter, dtype)
    problem = FunctionLoss(function), regularizer, lams, start[:, None, None]
    found = minimizing.run(minimizing.Task(*problem, *limits, checks.valid, solver, is_cold))

    if is_outermost() and is_concrete(found):  # each step in JAX would compile for each shape
        found = to_numpy(found)
    order = slice(lams.count) if lams.places is None else lams.places
    values, solution = jax.tree.map(lambda x: xp.rows(x, order).reshape(shape + x.shape[1:]), found)
    vector = solution.coef[..., 0]
    params = layout.tree(vector, lambda leaf: as_leaf(leaf, shape))
    diagnostics = solution.objective, solution.kkt, solution.n_iter, solution.status.astype(int)
    result = Minimum(values, *diagnostics, solution.history, params)
    if (rows := solution.rows) is not None:
        result = StructuredMinimum(
            **vars(result), penalty_rows=rows.values[..., 0], multipliers=rows.multipliers[..., 0]
        )
    if has_invalid_input(result):
        raise ValueError("loss or its gradient is NaN or inf at init. Check args and init.")
    warn_unless_converged(result, "The minimization")
    if given.has_aux:
        aux = _for_each(lambda x: loss(layout.tree(x), *args)[1], len(shape))(publish(vector))
        result = result._replace(aux=aux)
    return publish(result)


def _value_of(loss: Callable[..., Any], has_aux: bool) -> Callable[..., Any]:
    def value(*args: Any) -> Any:
        found = loss(*args)
        is_pair = isinstance(found, tuple | list) and len(found) == 2
        if has_aux and not is_pair:
            raise ValueError("With has_aux=True, loss must return a pair (value, aux).")
        found = found[0] if has_aux else found
        if (shapes := [np.shape(x) for x in jax.tree.leaves(found)]) != [()]:
            hint = " For a pair, pass has_aux=True." if is_pair and not has_aux else ""
            raise ValueError(f"loss must return one number, not shapes {shapes}.{hint}")
        (found,) = jax.tree.leaves(found)
        if xp.iscomplexobj(found):
            raise ValueError("loss must return a real number, not a complex one.")
        return found

    return value


def _for_each(function: Callable[[Any], Any], n_axes: int) -> Callable[[Any], Any]:
    return _for_each(jax.vmap(function), n_axes - 1) if n_axes else function
