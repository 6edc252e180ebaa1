"""Starting a fit from `init`, which may itself take a fit: the MLE, or the one-step estimator."""

from typing import Any

import numpy as np

from mistjax._inputs.checks import Checks, one_of
from mistjax._inputs.lams import read_coefficients, read_lam, with_starts
from mistjax._inputs.regression import DEFAULT_MAX_ITER, Lams, Regression
from mistjax._results.fit import Fit
from mistjax._running.fitting import fit_lams
from mistjax._running.loading import load
from mistjax._running.progress import NO_PROGRESS, Progress
from mistjax._status import INVALID_INPUT, STALLED
from mistjax._traits import Scope


def fit_from(regression: Regression, lams: Lams, init: Any, bar: Progress = NO_PROGRESS) -> Fit:
    return fit_lams(*with_init(regression, lams, init), bar)


def with_init(regression: Regression, lams: Lams, init: Any) -> tuple[Regression, Lams]:
    if init is None:
        return regression, lams
    regression = load(regression)
    if isinstance(init, str):
        one_of("init", init, "mle", "one_step")
        regression, mle = maximum_likelihood(regression)
        init = mle if init == "mle" else fit_one_step(regression, lams, mle)
    return with_starts(regression, lams, init)


def maximum_likelihood(regression: Regression) -> tuple[Regression, Fit]:
    """The fit at λ = 0, and the regression, made invalid if there is none."""
    n, p, options = regression.n_rows, regression.n_features, regression.options
    if isinstance(options.penalty_weights, np.ndarray) and options.matrix is None:
        p = int(np.isfinite(options.penalty_weights).sum())
    if p + options.fit_intercept > n:
        raise ValueError(
            f"No unique MLE exists with {p} features and {n} rows, so there is no 'mle' or 'one_step' "
            "start. Start from zero or from a lasso fit, or screen with mj.sis."
        )
    fit, checks = fit_lams(*read_lam(with_default_solver(regression), 0.0)), Checks()
    checks.require(
        fit.converged | (fit.status == STALLED) | (fit.status == INVALID_INPUT),
        "No MLE exists, so there is no 'mle' or 'one_step' start: the unpenalized coefficients run "
        "away, as under separation. Start from zero or from a lasso fit",
    )
    return regression.checked(checks), fit


def fit_one_step(regression: Regression, lams: Lams, mle: Fit) -> Fit:
    Scope("The one-step estimator").require(regression.traits)
    regression = load(regression).with_options(rescale=False)
    starts = read_coefficients(regression, mle, "init")
    lams = lams._replace(starts=starts, is_one_step=True, max_features=None)
    return fit_lams(with_default_solver(regression), lams)


def with_default_solver(regression: Regression) -> Regression:
    """A start or a pilot is found by the default solver, whatever limit the fit itself has."""
    return regression._replace(solver=None, max_iter=np.asarray(DEFAULT_MAX_ITER, "int32"))
