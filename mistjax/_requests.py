"""Which λ values to fit and where to start them, and running that request."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mistjax import _pipeline
from mistjax._inputs.checks import Checks, as_count, as_floats, as_scalar, look_up
from mistjax._inputs.matrix import require_finite
from mistjax._inputs.read import Inputs, Source
from mistjax._jax.host import is_eager, namespace
from mistjax._model import Coefficients
from mistjax._pipeline import Grid, Request
from mistjax._progress import NO_BAR, progress_bar
from mistjax._results.diagnostics import has_invalid, warn_unless_converged
from mistjax._results.fit import Fit
from mistjax._status import Status


def one_lam(inputs: Inputs, lam: Any) -> tuple[Inputs, Request]:
    checks, lam = Checks(), as_floats("lam", lam, inputs.weights.dtype)
    if lam.ndim:
        raise ValueError(
            f"lam must be one number, not shape {lam.shape}. For several, use mj.fit_path."
        )
    checks.nonnegative("lam", lam)
    return _checked(inputs, checks), Request(lam)


def many_lams(
    inputs: Inputs,
    lams: Any,
    n_lams: int = 100,
    lam_min_ratio: Any = None,
    batch_size: int | None = None,
    max_features: Any = None,
) -> tuple[Inputs, Request]:
    checks, dtype, places = Checks(), inputs.weights.dtype, None
    if lams is None:
        if lam_min_ratio is not None:
            lam_min_ratio = as_scalar("lam_min_ratio", lam_min_ratio, dtype)
            checks.require(
                (lam_min_ratio > 0) & (lam_min_ratio <= 1),
                "lam_min_ratio must be in (0, 1]",
                lam_min_ratio,
            )
        lams = Grid(lam_min_ratio, as_count("n_lams", n_lams))
    else:
        lams = as_floats("lams", lams, dtype)
        if lams.ndim > 1 or lams.size == 0:
            raise ValueError(f"lams must be a list of one or more numbers, not shape {lams.shape}.")
        lams = lams.reshape(-1)
        checks.nonnegative("lams", lams, "position")
        xp = namespace(lams)
        order = xp.argsort(-lams, stable=True)
        lams, places = lams[order], xp.argsort(order).astype("int32")
    if max_features is not None:
        max_features = as_scalar("max_features", max_features, "float32")
        checks.nonnegative("max_features", max_features)
    n_lanes = None if batch_size is None else as_count("batch_size", batch_size)
    return _checked(inputs, checks), Request(
        lams, places, max_features=max_features, n_lanes=n_lanes
    )


def with_init(
    inputs: Inputs, source: Source, request: Request, init: Any
) -> tuple[Inputs, Request]:
    if init is None:
        return inputs, request
    if isinstance(init, str):
        look_up("init", init, dict.fromkeys(("mle", "one_step")))
        inputs, mle = maximum_likelihood(inputs, source)
        init = mle if init == "mle" else fit_one_step(inputs, source, request, mle)
    checks, starts = Checks(), read_start(inputs, source, init)
    checks.finite("init", starts.slopes.sum(axis=(0, 2)), "feature")
    size = request.lams.size
    if len(starts.slopes) not in (1, size):
        raise ValueError(
            f"init must hold one start, or one for each of {size} lam, not {len(starts.slopes)}."
        )
    if request.places is not None:
        order = namespace(request.places).argsort(request.places)
        starts = jax.tree.map(lambda x: x if len(x) == 1 else jnp.asarray(x)[order], starts)
    return _checked(inputs, checks), request._replace(starts=starts)


def read_start(inputs: Inputs, source: Source, init: Any, name: str = "init") -> Coefficients:
    shape, dtype = inputs.coef_shape, inputs.weights.dtype
    is_fit = isinstance(init, Fit)
    slopes = as_floats(name, init.coef if is_fit else init, dtype)
    if shape not in (slopes.shape, slopes.shape[1:]):
        raise ValueError(f"{name} must have coefficients of shape {shape}, not {slopes.shape}.")
    slopes = slopes.reshape(-1, shape[0], shape[1] if inputs.is_multiclass else 1)
    origin: Any = np.zeros((1, shape[0]), dtype)
    if not is_fit:
        return Coefficients(slopes, np.full(slopes[:, 0].shape, np.nan, dtype), origin)  # type: ignore[arg-type]
    if (
        None not in (init.feature_names, source.feature_names)
        and init.feature_names != source.feature_names
    ):
        raise ValueError(
            f"{name} was fitted on other columns than those of X, or in another order."
        )
    level = init.intercept
    if init._origin is not None:
        level, origin = init._level, as_floats(name, init._origin, dtype).reshape(-1, shape[0])
    return Coefficients(slopes, as_floats(name, level, dtype).reshape(slopes[:, 0].shape), origin)


def maximum_likelihood(inputs: Inputs, source: Source) -> tuple[Inputs, Fit]:
    """The fit at λ = 0, and the inputs, made invalid if there is none."""
    n, p = len(inputs.weights), len(inputs.origin)
    if isinstance(inputs.penalty_weights, np.ndarray):
        p = int(np.isfinite(inputs.penalty_weights).sum())
    if p + inputs.fit_intercept > n:
        raise ValueError(
            f"No unique MLE exists with {p} features and {n} rows, so there is no 'mle' or 'one_step' "
            "start. Start from zero or from a lasso fit, or screen with mj.sis."
        )
    fit = execute(_plainly(inputs), source, Request(np.zeros((), inputs.weights.dtype)))  # type: ignore[arg-type]
    checks = Checks()
    checks.require(
        (fit.status != Status.SATURATED.value) & (fit.status != Status.MAX_ITER.value),
        "No MLE exists, so there is no 'mle' or 'one_step' start: the unpenalized coefficients run "
        "away, as under separation. Start from zero or from a lasso fit",
    )
    return _checked(inputs, checks), fit


def fit_one_step(inputs: Inputs, source: Source, request: Request, mle: Any) -> Fit:
    request = request._replace(
        starts=read_start(inputs, source, mle), one_step=True, max_features=None
    )
    return execute(_plainly(inputs), source, request)


def execute(inputs: Inputs, source: Source, request: Request, bar: Any = NO_BAR) -> Fit:
    """Run the request and attach the names. Outside `jit`, invalid input raises."""
    posed = for_solver(inputs)
    fit = (
        _pipeline.run(posed, request)
        if bar.disable
        else _pipeline.run_in_rounds(posed, request, bar.update)
    )
    if has_invalid(fit):
        raise_invalid(inputs, source)
    return fit._replace(
        feature_names=source.feature_names,
        classes=source.classes,
        _penalty=type(inputs.penalty).__name__,
    )


def for_solver(inputs: Inputs) -> Inputs:
    penalty = inputs.penalty._for_solver()
    if penalty is not inputs.penalty:
        penalty = jax.tree.map(lambda x: as_floats("penalty", x, inputs.weights.dtype), penalty)
    return inputs._replace(penalty=penalty)


def fit_from(inputs: Inputs, source: Source, request: Request, init: Any, bar: Any = NO_BAR) -> Fit:
    inputs, request = with_init(inputs, source, request, init)
    return execute(inputs, source, request, bar)


def complete(
    inputs: Inputs, source: Source, request: Request, init: Any, progress: bool = False
) -> Fit:
    """`fit_from`, with a warning for each way in which the fit fell short."""
    with progress_bar(request.lams.size, "λ", progress and is_eager((inputs, request))) as bar:
        fit = fit_from(inputs, source, request, init, bar)
    warn_unless_converged(fit)
    return fit


def on_device(inputs: Inputs) -> Inputs:
    """For callers that fit many times: X crosses to the device once."""
    return inputs._replace(design=jax.device_put(inputs.design)) if is_eager(inputs) else inputs


def raise_invalid(inputs: Inputs, source: Source) -> None:
    require_finite(inputs.design, source.feature_names)
    raise ValueError(
        "The loss, its gradient or the penalty is NaN or inf at the null model. Look for values of "
        f"X, y or offset too large for {inputs.weights.dtype}, or a family that is undefined at eta = 0."
    )


def _plainly(inputs: Inputs) -> Inputs:
    """A start is found by the default solver, whatever limit the fit itself has."""
    return inputs._replace(solver=None, max_iter=np.int32(100_000))


def _checked(inputs: Inputs, checks: Checks) -> Inputs:
    return inputs._replace(valid=checks.valid & inputs.valid)
