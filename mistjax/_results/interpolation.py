"""A fit between two λ of a path."""

from typing import Any, TypeVar

import jax
import numpy as np

from mistjax._inputs.checks import Checks
from mistjax._jax.arrays import xp
from mistjax._status import INTERPOLATED, INVALID_INPUT

Path = TypeVar("Path", bound=Any)
_SLACK = 1e-6  # of an end of the range, so that its value in another precision is inside


def interpolate(path: Path, lam: Any) -> Path:
    if lam.ndim > 1:
        raise ValueError(f"lam must be one number or a list of them, not shape {lam.shape}.")
    order = xp.argsort(path.lam)
    lams = path.lam[order]
    is_null = _is_null(jax.tree.map(lambda leaf: leaf[order[-1]], path))
    is_beyond = is_null & (lam > lams[-1]) & (lam < np.inf)
    is_inside = is_beyond | (lam >= lams[0] * (1 - _SLACK)) & (lam <= lams[-1] * (1 + _SLACK))
    ends = f", {lams[0]:.4g} to {lams[-1]:.4g}" if isinstance(lams, np.ndarray) else ""
    rule = f"lam must lie in the path's range{ends}. For another, use mj.fit"
    Checks().require(is_inside, rule, lam, "position")

    above = xp.clip(xp.searchsorted(lams, lam), min(1, len(lams) - 1), len(lams) - 1)
    below = xp.maximum(above - 1, 0)
    lam_below = xp.rows(lams, below)
    width = xp.rows(lams, above) - lam_below
    is_between = (width > 0) & ~is_beyond
    share = xp.where(is_between, (lam - lam_below) / xp.where(is_between, width, 1), 1)
    low, high, nearest = (
        jax.tree.map(lambda leaf, i=i: xp.rows(leaf, xp.rows(order, i)), path)
        for i in (below, above, xp.where(share < 0.5, below, above))
    )

    def widened(x: Any, like: Any) -> Any:
        return xp.reshape(x, lam.shape + (1,) * (like.ndim - lam.ndim))

    def between(name: str) -> Any:
        return jax.tree.map(blended, getattr(low, name), getattr(high, name))

    def blended(a: Any, b: Any) -> Any:
        mixed = (1 - widened(share, a)) * a + widened(share, a) * b
        return xp.where(widened(is_inside, a), mixed, np.nan).astype(a.dtype)

    is_on_path = (share <= 0) | (share >= 1)
    status = xp.where(low._is_solved, INTERPOLATED, low.status)
    status = xp.where(high._is_solved, status, high.status)
    status = xp.where(is_inside, xp.where(is_on_path, nearest.status, status), INVALID_INPUT)
    either = low.runaway | high.runaway
    names = *path._BLENDED, *["family"] * bool(path.family._free)
    return nearest._replace(
        **{name: between(name) for name in names},
        lam=lam,
        status=status.astype(nearest.status.dtype),
        kkt=xp.where(is_on_path, nearest.kkt, np.nan).astype(lam.dtype),
        runaway=xp.where(widened(is_on_path, either), nearest.runaway, either),
    )


def _is_null(fit: Any) -> Any:
    """Whether every penalized coefficient is 0, so that the fit is also that of any larger λ."""
    is_penalized = fit._option("penalty_weights") + fit._option("ridge") > 0
    is_used = (fit._terms_of_penalty != 0).reshape(len(is_penalized), -1).any(axis=1)
    return fit._is_solved & ~(is_used & is_penalized).any()
