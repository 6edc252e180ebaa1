"""Estimates, tests and intervals from the loss itself along each direction, and not its parabola.

Where few events stand behind a coefficient the parabola is far off, and its tails are too thin.
The signed root of the likelihood ratio is then much nearer to normal.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mistjax._families.base import Family
from mistjax._inference.nodewise import Columns
from mistjax._inputs.regression import Regression
from mistjax._jax import padding
from mistjax._jax.arrays import Values
from mistjax._jax.host import to_numpy
from mistjax._jax.programs import compiled

_LANES = 32  # lines in each call, so that one shape compiles
_TOLERANCE = 0.01  # in standard errors, before a last Newton step that squares it
_FIRST_RADIUS = 2.0  # how far the first step may move any row's η. Each later one may double
_MOST_RADIUS = 1e3  # a root that moves some row's η further counts as infinite
_MOST_STEPS = 40
_FLAT = 1e-3  # the share of its curvature at which a line counts as falling for ever


def profile(
    regression: Regression,
    eta: np.ndarray,
    left: Columns,
    coef: np.ndarray,
    step: np.ndarray,
    se: np.ndarray,
    quantile: np.ndarray,
) -> np.ndarray:
    """The estimate, se, signed root at 0, and the interval's ends; NaN where there is no minimum.

    Each line is scaled and tilted so that its parabola has the Newton `step` and the error `se`.
    """
    squares, everyone = left.squares(), np.arange(len(coef))
    lines = left.plain * (se / squares)[:, None]  # t is in standard errors from the fit
    unit = 1 / np.abs(lines).max(axis=1)
    loss = _loss_along(regression, eta, lines)
    at_fit = loss(everyone, np.zeros(len(coef)))
    scale = squares / se**2
    tilt = -step / se - scale * at_fit[1]

    def curve(lanes: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, ...]:
        value, slope, bend = loss(lanes, t)
        value = scale[lanes] * (value - at_fit[0, lanes]) + tilt[lanes] * t
        value = np.where(np.isnan(value), np.inf, value)  # it has overflowed
        return value, scale[lanes] * slope + tilt[lanes], scale[lanes] * bend

    def to_minimum(lanes: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope, bend = curve(lanes, t)
        return np.where(np.isinf(value), np.sign(t) * np.inf, slope / np.sqrt(bend)), np.sqrt(bend)

    def signed_root(lanes: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope, _ = curve(lanes, t)
        root = np.sign(t - best[lanes]) * np.sqrt(2 * np.maximum(value - least[lanes], 0))
        return root, slope / root

    with np.errstate(all="ignore"):
        start = np.clip(step / se, -_FIRST_RADIUS * unit, _FIRST_RADIUS * unit)
        best = _solve(to_minimum, np.zeros(len(coef)), start, unit)
        has_minimum = np.isfinite(best)
        best = np.where(has_minimum, best, 0)
        least, _, bend = curve(everyone, best)
        width = 1 / np.sqrt(bend)
        both, sides = np.tile(everyone, 2), np.append(-quantile, quantile)
        start = best[both] + sides * width[both]
        ends = _solve(lambda lanes, t: signed_root(both[lanes], t), sides, start, unit[both])
        size = -signed_root(everyone, -coef / se)[0]
        table = [coef + se * best, se * width, size, *(coef + se * ends.reshape(2, -1))]
    return np.where(has_minimum & (bend > _FLAT), table, np.nan)


def _solve(
    function: Callable[..., tuple[np.ndarray, np.ndarray]],
    target: np.ndarray,
    start: np.ndarray,
    unit: np.ndarray,
) -> np.ndarray:
    """Where rising functions meet their targets, by Newton's method within a bracket."""
    t, radius = start.copy(), _FIRST_RADIUS * unit
    low, high = np.full(len(t), -np.inf), np.full(len(t), np.inf)
    live = np.flatnonzero(np.isfinite(t))
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        value, slope = function(live, t[live])
        excess, here = value - target[live], t[live]
        low[live] = np.where(excess < 0, here, low[live])
        high[live] = np.where(excess > 0, here, high[live])
        length = np.fmin(np.abs(excess / slope), radius[live])
        moved = here - np.sign(excess) * length
        is_inside = (moved >= low[live]) & (moved <= high[live])
        moved = np.where(is_inside, moved, (low[live] + high[live]) / 2)
        is_unbounded = np.isinf(high[live] - low[live])
        is_gone = is_unbounded & (np.abs(moved - start[live]) > _MOST_RADIUS * unit[live])
        t[live] = np.where(is_gone, -np.sign(excess) * np.inf, moved)
        radius[live] *= 2
        live = live[~is_gone & (np.abs(excess) > _TOLERANCE)]
    return t


def _loss_along(
    regression: Regression, eta: np.ndarray, lines: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The loss and two derivatives at η + t·line. Its differences are small, so it is in float64."""
    size = regression.n_padded
    assert size is not None
    bound = regression.family, regression.response, padding.pad(regression.weights, size)
    family, response, weights = jax.tree.map(_widened, to_numpy(bound))
    eta, lines = padding.repeat_last(eta.astype(float), size), padding.repeat_last(lines, size, 1)

    def of_block(block: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(_along(family, response, weights, eta, lines[block[0]].T, block[1])).T

    return lambda lanes, t: padding.in_blocks(of_block, (lanes, t), _LANES).T


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, float) if np.asarray(leaf).dtype.kind == "f" else leaf


@compiled
def _along(
    family: Family, response: Any, weights: Array, eta: Array, lines: Array, t: Values
) -> Array:
    likelihood, ones = family.bind(response, weights), jnp.ones_like(t)

    def loss(t: Values) -> Array:
        return likelihood((eta[:, None] + t[None] * lines)[:, None])

    (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(loss, (t,), (ones,)), (t,), (ones,))
    return jnp.stack([value, slope, bend])
