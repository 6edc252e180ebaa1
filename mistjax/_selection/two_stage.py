"""Estimators that begin from another fit."""

from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax import _requests
from mistjax._designs.standardized import Standardized
from mistjax._families.base import CustomFamily
from mistjax._fit import Init, Options
from mistjax._inputs.checks import Checks, as_scalar, look_up
from mistjax._inputs.read import Inputs, read_inputs
from mistjax._jax.compiling import compiled
from mistjax._jax.host import is_concrete, namespace
from mistjax._jax.numerics import safe_sqrt
from mistjax._model import default_weights
from mistjax._pipeline import Request
from mistjax._results.diagnostics import warn_unless_converged
from mistjax._results.fit import Fit


def one_step(X: Any, y: Any, lam: Any, **options: Unpack[Options]) -> Fit:
    """Zou and Li's one-step estimator: a lasso with weights p′(|β̂|), from the MLE β̂.

    The loss is replaced by its second-order expansion at β̂. `kkt` and `status` certify that
    weighted lasso, while `objective` is the full penalized one, for comparison with `fit`.

    Args:
        X: As for `fit`, with more rows than features.
        y: As for `fit`.
        lam: One λ, or several for a path.
        **options: The keywords of `fit`, such as `penalty="scad"`.

    Raises:
        ValueError: If no MLE exists.
    """
    inputs, source = read_inputs(X, y, **options)
    inputs, request = _one_or_many(inputs, lam)
    inputs, mle = _requests.maximum_likelihood(inputs, source)
    result = _requests.fit_one_step(inputs, source, request, mle)
    warn_unless_converged(result)
    return result


def multistart(
    X: Any,
    y: Any,
    lam: ArrayLike,
    inits: Sequence[Init] = (None, "mle", "one_step"),
    **options: Unpack[Options],
) -> Fit:
    """Fit from several starts in one batch, and return the converged fit of lowest objective.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lam: One λ.
        inits: Anything that `fit` takes as `init`; None is zero.
        **options: The other keywords of `fit`.
    """
    if isinstance(inits, str) or not len(inits):
        raise ValueError("inits must be a list of one or more starts.")
    inputs, source = read_inputs(X, y, **options)
    inputs, request = _requests.one_lam(inputs, lam)
    starts = []
    for init in inits:
        inputs, started = _requests.with_init(
            inputs, source, request, np.zeros(inputs.coef_shape) if init is None else init
        )
        starts.append(started.starts)
    stacked = jax.tree.map(lambda *parts: jnp.concatenate(parts), *starts)
    batch = Request(jnp.full(len(starts), request.lams), starts=stacked, n_lanes=len(starts))  # type: ignore[arg-type]
    fits = _requests.execute(inputs, source, batch)
    best = fits[jnp.lexsort((fits.objective, ~fits.converged))[0]]
    warn_unless_converged(best)
    return best


def adaptive_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    gamma: ArrayLike = 1.0,
    pilot: Any = None,
    **options: Unpack[Options],
) -> Fit:
    """The adaptive lasso, or with `ridge` the adaptive elastic net: weights |β̂|^−γ from a pilot.

    β̂ is taken in the penalty's units, so on standardized columns by default. Features that the
    pilot sets to 0 stay out. Given `penalty_weights` multiply the adaptive ones.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        lam: One λ, several, or None for the default path.
        gamma: γ > 0.
        pilot: A fit, coefficients, "mle", or one λ at which to fit. By default it is the fit
            that BIC picks from a path with the same options; EBIC if p ≥ n.
        **options: The other keywords of `fit`.
    """
    inputs, source = read_inputs(X, y, **options)
    checks, power = Checks(), as_scalar("gamma", gamma, inputs.weights.dtype)
    checks.require((power > 0) & (power < np.inf), "gamma must be positive", power)
    if pilot is None:
        path = _requests.execute(inputs, source, _requests.many_lams(inputs, None)[1])
        pilot = path.select("bic" if len(inputs.weights) > len(inputs.origin) else "ebic")
    elif isinstance(pilot, str):
        look_up("pilot", pilot, {"mle": None})
        inputs, pilot = _requests.maximum_likelihood(inputs, source)
    elif not isinstance(pilot, Fit) and np.ndim(pilot) == 0:
        inputs, request = _requests.one_lam(inputs, pilot)
        pilot = _requests.complete(inputs, source, request, None)
    slopes = _requests.read_start(inputs, source, pilot, "pilot").slopes
    if len(slopes) != 1:
        raise ValueError("pilot must be one fit, not a path.")
    checks.finite("pilot", slopes[0], "feature")
    weights = _adaptive_weights(inputs, slopes[0], power)
    inputs, request = _one_or_many(
        inputs._replace(penalty_weights=weights, valid=checks.valid & inputs.valid), lam
    )
    return _requests.complete(inputs, source, request, None)


def refit(fit: Fit, X: Any, y: Any, **options: Unpack[Options]) -> Fit:
    """The unpenalized fit on the features that `fit` selected; for a path, at each λ.

    Args:
        fit: A fit or a path, whose family is used unless another is given.
        X: As for `fit`, with the same columns.
        y: As for `fit`.
        **options: Keywords of `fit` that describe the data, such as `sample_weight` or `offset`.
    """
    if "family" not in options:
        if isinstance(fit.family, CustomFamily):
            raise ValueError("A fit does not keep a user's loss. Pass it again as family=.")
        options["family"] = jax.tree.map(lambda leaf: leaf[(0,) * fit.lam.ndim], fit.family)
    inputs, source = read_inputs(X, y, **options)
    _requests.read_start(inputs, source, fit, "fit")
    inputs, request = _requests.one_lam(inputs._replace(leader=None), 0.0)

    def on_support(support: Array) -> Fit:
        weights = namespace(support).where(support, 1, np.inf).astype(inputs.weights.dtype)
        return _requests.execute(inputs._replace(penalty_weights=weights), source, request)

    support = np.asarray(fit.support) if is_concrete(fit) else fit.support
    result = on_support(support) if fit.lam.ndim == 0 else jax.vmap(on_support)(support)  # type: ignore[arg-type]
    warn_unless_converged(result, "The refit")
    return result


def _one_or_many(inputs: Inputs, lam: Any) -> tuple[Inputs, Request]:
    is_one = lam is not None and np.ndim(lam) == 0
    return _requests.one_lam(inputs, lam) if is_one else _requests.many_lams(inputs, lam)


@compiled
def _adaptive_weights(inputs: Inputs, slopes: Array, gamma: Array) -> Array:
    if inputs.standardize:
        design, _, _ = Standardized.of(inputs.design, inputs.weights / inputs.weights.sum(), True)
        slopes = slopes / design.factor[:-1, None]
    squares = (slopes**2).sum(axis=1)
    if inputs.leader is not None:
        squares = jax.ops.segment_sum(squares, inputs.leader, len(squares))[inputs.leader]
    size, given = safe_sqrt(squares), default_weights(inputs)
    is_kept = (size > 0) & jnp.isfinite(given)
    weights = jnp.where(is_kept, given, 1) * jnp.where(is_kept, size, 1) ** -gamma
    return jnp.where(given == 0, 0, jnp.where(is_kept, weights, jnp.inf))
