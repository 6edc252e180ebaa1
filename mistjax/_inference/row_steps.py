"""Leaving each row out by one Newton step on a path's supports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._designs.columns import dense_columns, standardized_powers
from mistjax._inference import influence, loss_terms
from mistjax._inference.penalty_terms import bends_at, entry_slopes, is_curved
from mistjax._inputs.regression import Regression
from mistjax._jax.arrays import xp
from mistjax._jax.host import constant, is_plain
from mistjax._jax.numerics import safe_divide
from mistjax._results.fit import Fit
from mistjax._selection.spread import column_spread

_MOST_LEVERAGE = 0.95  # beyond it, the step divides by little more than its own error
_LIKELY_NOISE = 0.5  # features expected to enter by chance, from which one probably has
_CROWDING = 10  # such features, as a share of the rows, raise the curvature that convexity needs
_SAFE_CURVATURE = 2  # times the penalty's concavity, since correlated columns share theirs
_FAR_ENTRY = 3  # standard deviations: as far out as a row usually lies in a column


class Steps(NamedTuple):
    """Each array has the λ axis first."""

    fitted: Any  # η of the path, as (λ, rows, classes)
    step: Any  # its change when the row is left out
    leverage: Any  # (λ, rows)
    is_exact: Any  # (λ,): least squares, under a penalty without a corner
    rescaling: Any  # (λ, rows): how much the row's absence changes the penalty, where `is_exact`
    fails: Any  # (λ, rows): the step means nothing
    may_jump: Any  # (λ,): without some row, a feature may jump in or out


def take_steps(regression: Regression, path: Fit) -> Steps:
    is_on_host, n_lams = is_plain((regression, path)), len(path.lam)
    center = path._settings.center[0]
    spread = path._settings.spread[0] if is_on_host else column_spread(regression)
    eta = path._linear_predictor(regression.X, regression.offset)
    eta = eta.reshape(n_lams, regression.n_rows, -1)
    gradient, hessian = loss_terms.row_derivatives(regression, eta)
    coef = path.coef.reshape(n_lams, regression.n_features, -1)
    used = np.flatnonzero(coef.any(axis=(0, 2))) if is_on_host else np.arange(coef.shape[1])
    # The loss is a mean, so against the other rows' the penalty loses the share of the row left out.
    share = regression.weights / regression.weights.sum()
    bends = bends_at(regression, used, coef[:, used], spread, path.lam, is_tangent=False)
    bends = bends.times(1 - share @ share)
    may_jump = _is_near_a_jump(regression, path, used, gradient, hessian, bends.steepest, spread)
    n_noise = _expected_noise(regression, path, gradient, spread)
    admits_noise = n_noise > _LIKELY_NOISE
    # With more noise, more features wait just outside the support, so convexity needs a margin.
    margin = 1 + xp.minimum(_CROWDING * n_noise / regression.n_rows, 1).astype(share.dtype)[:, None]
    bends = bends._replace(steepest=xp.minimum(bends.steepest, margin * bends.steepest))
    if is_on_host:
        order: Any = np.argsort(-path.lam, kind="stable")
        order = slice(None) if (np.diff(order) == 1).all() else order
        columns = _centred_columns(regression.X, used, center)
        by_row = gradient[order], hessian.astype(float, copy=False)[order]
        found = influence.on_host(columns, *by_row, bends.take(order), admits_noise[order])
        if not isinstance(order, slice):
            found = influence.Influence(*(x[np.argsort(order)] for x in found))
    else:
        X = jax.tree.map(jnp.asarray, regression.X)
        found = influence.traced(X, center, gradient, hessian, bends)

    step, leverage = _newton_step(found, gradient, hessian, share)
    # Without a corner in the penalty the step is exact for least squares, at any leverage.
    is_exact = regression.family.is_quadratic & (path.lam * regression.options.l1_ratio == 0)
    most = xp.where(is_exact, 1 - np.finfo(regression.dtype).eps ** 0.4, _MOST_LEVERAGE)
    # Each smaller λ starts from the one before, so it inherits what that chose by chance.
    jumps = admits_noise & ~found.is_convex
    has_jumped = path.lam <= xp.where(jumps, path.lam, -1).max()
    fails = ~(leverage < most[:, None]) | (has_jumped | ~found.is_minimum)[:, None]
    is_ridge = is_exact & (path.lam > 0)
    shares = _share_of_scales(regression, center, spread, is_ridge)
    rescaling = xp.where(is_ridge[:, None], shares[None], 0)
    return Steps(eta, step, leverage, is_exact, rescaling.astype(eta.dtype), fails, may_jump)


def _newton_step(
    found: influence.Influence, gradient: Any, hessian: Any, share: Any
) -> tuple[Any, Any]:
    """Each row's change in η when its loss is removed, and its leverage."""
    n_classes, response = gradient.shape[-1], found.response
    push = xp.einsum("...kl,...l->...k", response, gradient) + share[:, None] * found.drift
    if n_classes == 1:
        leverage = (response * hessian)[..., 0]
        return push / xp.where(leverage < 1, 1 - leverage, 1), leverage[..., 0]
    hat = response @ hessian
    power = xp.linalg.matrix_power(hat, 16)  # in which the largest eigenvalue dominates
    traces = (constant(xp.einsum("...kk->...", x)) for x in (power @ hat, power))
    leverage = safe_divide(*traces)
    hat = xp.where(leverage[..., None, None] < 1, hat, 0)
    system = (1 + np.finfo(hat.dtype).eps * 8) * np.eye(n_classes, dtype=hat.dtype) - hat
    step = xp.linalg.solve(system, push[..., None])[..., 0]
    return step, leverage


def _share_of_scales(regression: Regression, center: Any, spread: Any, is_needed: Any) -> Any:
    """Each row's share of a column's variance, averaged over the columns by that same share."""
    regression, center, spread = jax.tree.map(constant, (regression, center, spread))
    X, weights, family = regression.X, regression.weights, regression.family
    if not (regression.options.standardize and family.is_quadratic and xp.may_hold(is_needed)):
        return np.zeros(regression.n_rows, regression.dtype)
    second, fourth = standardized_powers(X, center, spread)
    return xp.minimum(weights / weights.sum() * safe_divide(fourth, second), 1)


def _is_near_a_jump(regression: Regression, path: Fit, used: Any, *arrays: Any) -> Any:
    """Where the loss curves less than the penalty, features come and go by jumps.

    A λ is near one if the support changes, or the grid ends, within one row's gradient of it.
    """
    if not is_curved(regression.options) or not len(used):
        return np.zeros(len(path.lam), bool)
    gradient, hessian, steepest, spread, lams = map(constant, (*arrays, path.lam))
    n_classes = gradient.shape[-1]
    bends = steepest[:, : len(used) * n_classes : n_classes] / spread[used] ** 2
    curvature = xp.einsum("likk->l", hessian) / n_classes
    is_abrupt = (curvature < -_SAFE_CURVATURE * bends.min(axis=1)) & (lams > 0)

    unit = 1 if regression.options.standardize else spread.max()
    width = _FAR_ENTRY * abs(gradient).max(axis=(1, 2)) * unit
    order = xp.argsort(lams)
    support = path.support[order]
    changes = xp.pad((support[1:] != support[:-1]).any(axis=1), 1, constant_values=True)
    ends = xp.pad(lams[order], 1, constant_values=(-np.inf, np.inf))
    overlaps = (ends[:-1] <= (lams + width)[:, None]) & (ends[1:] >= (lams - width)[:, None])
    return is_abrupt & (overlaps & changes).any(axis=1)


def _expected_noise(regression: Regression, path: Fit, gradient: Any, spread: Any) -> Any:
    """How many features that are only noise a concave penalty would let in, at each λ.

    If the objective is not convex there, such a feature enters by a jump. No Newton step can undo
    that, so the rows that helped it in would be predicted too well.
    """
    if not is_curved(regression.options):
        return np.zeros(len(path.lam), regression.dtype)
    given = regression.options, gradient, spread, path.lam
    options, gradient, spread, lams = jax.tree.map(constant, given)
    slopes = entry_slopes(options, spread, lams)
    sd = xp.sqrt((gradient**2).sum(axis=1).mean(axis=1))[:, None] * spread
    with np.errstate(divide="ignore", invalid="ignore"):
        chances = xp.where(options.penalty_weights > 0, 2 * xp.special.ndtr(-slopes / sd), 0)
    return xp.where(lams * options.l1_ratio > 0, chances.sum(axis=1), 0)


def _centred_columns(X: Any, used: np.ndarray, center: np.ndarray) -> np.ndarray:
    """As (columns, rows), with the intercept's last."""
    X = dense_columns(X, used)
    rows = np.empty((len(X), len(used) + 1))
    np.subtract(X, center[used], out=rows[:, :-1], dtype=float)
    rows[:, -1] = 1
    return rows.T
