"""`fit` and `fit_path`."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict, Unpack

from jax.typing import ArrayLike

from mistjax._families.base import Family
from mistjax._inputs.lams import read_lam, read_lams
from mistjax._inputs.read import read_regression
from mistjax._jax.host import is_plain
from mistjax._mist import MIST
from mistjax._penalties.functions import Penalty
from mistjax._penalties.proximal import Proximal
from mistjax._pilot import with_estimates
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._running.precision import entry_point
from mistjax._running.progress import progress_bar
from mistjax._starts import fit_from

FamilyLike = str | Family | Callable[..., Any]
PenaltyLike = str | Penalty | Proximal | Callable[..., Any]
Init = Fit | Literal["mle", "one_step"] | Any


class Keywords(TypedDict, total=False):
    """The keywords of `fit`, but for `init`, as the functions built on it take them."""

    family: FamilyLike
    penalty: PenaltyLike
    ridge: Any
    penalty_weights: Any
    sample_weight: Any
    offset: Any
    fit_intercept: bool
    standardize: bool
    solver: MIST | None
    tol: ArrayLike | None
    max_iter: ArrayLike | None
    groups: Any
    lower: Any
    upper: Any
    l1_ratio: ArrayLike | None
    within: ArrayLike
    rescale: bool
    penalty_matrix: Any
    missing: Literal["mean", "indicator"] | None


@entry_point
def fit(
    X: Any,
    y: Any,
    lam: ArrayLike,
    *,
    family: FamilyLike = "gaussian",
    penalty: PenaltyLike = "lasso",
    ridge: Any = 0.0,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    init: Init = None,
    solver: MIST | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    groups: Any = None,
    lower: Any = None,
    upper: Any = None,
    l1_ratio: ArrayLike | None = None,
    within: ArrayLike = 0.0,
    rescale: bool = False,
    penalty_matrix: Any = None,
    missing: Literal["mean", "indicator"] | None = None,
) -> Fit:
    """Minimize loss(β₀ + Xβ + offset, y) + Σ p(|βⱼ|; λωⱼ) + λ Σ εⱼβⱼ² at one λ.

    The call is compiled and cached, and works under `jit`, `vmap` and `grad`. With a frame, an option
    for each feature may be a Series or a dict, by column name.

    Args:
        X: (rows, features): an array, a pandas or polars frame, a SciPy sparse matrix or a BCOO.
            Categorical columns are encoded. In a plain call on a CPU, host data that are not
            float32 are computed in float64. The result has the dtype that JAX gives X.
        y: Numbers, class labels, a binomial's columns of successes and failures, or a `Surv`.
        lam: λ ≥ 0.
        family: "gaussian", "binomial", "poisson", "cox", "aft", "multinomial", "huber", "gamma",
            "tweedie", "negative_binomial", "probit", "multigaussian", "quantile", "ordinal" or
            "fine_gray"; a `Family`; or a function `loss(eta, y)` that returns each row's loss.
        penalty: "lasso", "scad", "mcp", "geman" or "log"; a `Penalty`; a function `p(r, lam)`; or a
            `Proximal`.
        ridge: ε, one number or one for each feature.
        penalty_weights: ω, used as given, for each feature or group. 0 leaves a coefficient
            unpenalized, by a scalar `ridge` too, and inf holds it at 0.
        sample_weight: One for each row. Whole numbers act as repeated rows, except in Efron's ties.
        offset: Added to each row's linear predictor.
        fit_intercept: Whatever this says, survival models have no intercept, and an ordinal one has
            thresholds in its place.
        standardize: Penalize the coefficients of columns scaled to standard deviation 1.
            Either way, `coef` is in the units of X.
        init: Where to start: coefficients, an earlier fit, "mle" or "one_step".
        solver: None for the tuned solver, or `MIST(...)` for the paper's own iteration.
        tol: Stop at `kkt <= tol`. By default a fit goes on until `kkt <= 1e-6`, its residual is
            below 0.1% of λ, and each coefficient's estimated error is below 0.1% of the largest
            coefficient; in float32, until `kkt <= 1e-4` and as near the rest as rounding allows.
        max_iter: The most steps for each λ; 100,000 by default.
        groups: A label for each feature, or "factors" to group the levels of each categorical
            column. The penalty acts on each group's Euclidean norm, with ω = √size unless
            `penalty_weights` gives one for each label in sorted order.
        lower: Lower bounds, at most 0, in the units of `coef`.
        upper: Upper bounds, at least 0.
        l1_ratio: ρ from 0 to 1, instead of `ridge`: the penalty is p(|β|; λρω) + λ(1 − ρ)β²/2, so
            `lam` is scikit-learn's `alpha`. At 0 it is ridge regression.
        within: α from 0 to 1, with groups: the penalty acts at αλ on single coefficients, and at
            (1 − α)λω on the groups. A group with ω = 0 is free of both terms.
        rescale: Give a concave penalty the slope p′(v|β|), for the loss's curvature v along each
            standardized column, as ncvreg does. Such a fit has no derivatives.
        penalty_matrix: D, dense or sparse, with a column for each feature. The penalty, `ridge`,
            `penalty_weights`, `groups` and the bounds then act on the rows of Dβ, for β in the
            units of X whatever `standardize` says. See `differences`.
        missing: With "mean", a missing number in X becomes its column's weighted mean, here and in
            `predict`, and a missing level is a level. "indicator" also puts a feature of 0 and 1
            after each column that has a missing number; if X is traced, after every column.

    Raises:
        ValueError: For invalid input. Where values are traced, `status` says so instead.

    >>> X, y, truth = mj.simulate.linear(seed=0)
    >>> result = mj.fit(X, y, 0.5, penalty="mcp")
    >>> bool(result.converged), bool((result.support == (truth != 0)).all())
    (True, True)
    """
    given = locals()
    regression = read_regression(X, y, **{name: given[name] for name in Keywords.__annotations__})
    regression, lams = read_lam(regression, lam)
    result = fit_from(with_estimates(regression, lams.values), lams, init)
    warn_unless_converged(result)
    return result


@entry_point
def fit_path(
    X: Any,
    y: Any,
    lams: Any = None,
    *,
    n_lams: int = 100,
    lam_min_ratio: ArrayLike | None = None,
    batch_size: int | None = None,
    max_features: ArrayLike | None = None,
    init: Init = None,
    progress: bool = False,
    **options: Unpack[Keywords],
) -> Fit:
    """Fit many λ, from the largest down, each warm-started from those before it.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lams: In any order, which the result keeps. By default, `n_lams` values spaced evenly in
            log λ, down from the smallest λ at which every penalized coefficient is 0.
        n_lams: The length of the default grid.
        lam_min_ratio: Its last λ over its first: 1e-4 with more rows than features, else 0.01, and
            less where ridge would still flatten the fit.
        batch_size: How many λ the portable solver and `MIST` take together. More take fewer launches
            and more arithmetic, far more beyond about 32. The CPU kernel ignores it.
        max_features: Stop at the first λ with more features than this. From there on the path
            repeats the last fit within the limit, with `Status.FEATURE_LIMIT`.
        init: As for `fit`, or one start for each λ. Each λ then begins there, and not at its
            neighbour.
        progress: Show a bar. It has no effect under `jit`.
        **options: The other keywords of `fit`.

    >>> X, y, _ = mj.simulate.linear(seed=0)
    >>> path = mj.fit_path(X, y, n_lams=20)
    >>> path.coef.shape, int(path[0].n_nonzero)
    ((20, 35), 0)
    """
    regression = read_regression(X, y, **options)
    regression, lams = read_lams(regression, lams, n_lams, lam_min_ratio, batch_size, max_features)
    regression = with_estimates(regression, lams.values)
    with progress_bar(lams.count, "λ", progress and is_plain((regression, lams))) as bar:
        path = fit_from(regression, lams, init, bar)
    warn_unless_converged(path)
    return path
