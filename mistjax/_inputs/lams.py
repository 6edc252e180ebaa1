"""λ values and starting points."""

from typing import Any

import jax
import numpy as np

from mistjax._inputs.checks import Checks, as_count, as_floats, as_scalar
from mistjax._inputs.factors import carry_over
from mistjax._inputs.regression import Lams, Regression, Starts
from mistjax._jax.arrays import xp
from mistjax._jax.host import is_concrete
from mistjax._labels import Encoding
from mistjax._traits import Scope, Trait, Traits

_DEFAULT_GRID = Scope(
    "The default grid",
    [Trait.FREE_PARAMETERS, Trait.SLOPE, Trait.PENALTY_MATRIX],
    {Trait.PROXIMAL: "Give lams."},
)


def read_lam(regression: Regression, lam: Any) -> tuple[Regression, Lams]:
    checks, lam = Checks(), as_floats("lam", lam, regression.dtype)
    if lam.ndim:
        raise ValueError(
            f"lam must be one number, not shape {lam.shape}. For several, use mj.fit_path."
        )
    checks.nonnegative("lam", lam)
    return regression.checked(checks), Lams(lam[None], 1, is_single=True)


def read_lams(
    regression: Regression,
    values: Any,
    n_lams: int = 100,
    lam_min_ratio: Any = None,
    batch_size: int | None = None,
    max_features: Any = None,
) -> tuple[Regression, Lams]:
    checks, dtype = Checks(), regression.dtype
    lams = read_grid(checks, values, n_lams, lam_min_ratio, regression.traits, dtype)
    if max_features is not None:
        max_features = as_scalar("max_features", max_features, "float32")
        checks.nonnegative("max_features", max_features)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    lams = lams._replace(max_features=max_features, batch_size=batch_size)
    return regression.checked(checks), lams


def read_grid(
    checks: Checks, values: Any, n_lams: int, min_ratio: Any, traits: Traits, dtype: Any
) -> Lams:
    if values is None:
        _DEFAULT_GRID.require(traits)
        if min_ratio is not None:
            min_ratio = as_scalar("lam_min_ratio", min_ratio, dtype)
            is_ratio = (min_ratio > 0) & (min_ratio <= 1)
            checks.require(is_ratio, "lam_min_ratio must be in (0, 1]", min_ratio)
        return Lams(None, as_count("n_lams", n_lams), min_ratio)
    values = as_floats("lams", values, dtype)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"lams must be a list of one or more numbers, not shape {values.shape}.")
    values = values.reshape(-1)
    checks.nonnegative("lams", values, "position")
    order = xp.argsort(-values, stable=True)
    return Lams(values[order], len(values), places=xp.argsort(order).astype("int32"))


def read_one_or_many(regression: Regression, lam: Any) -> tuple[Regression, Lams]:
    is_one = lam is not None and np.ndim(lam) == 0
    return read_lam(regression, lam) if is_one else read_lams(regression, lam)


def read_coefficients(regression: Regression, given: Any, name: str) -> Starts:
    """From coefficients or a fit, for a regression that has been loaded."""
    shape, dtype = regression.coef_shape, regression.dtype
    is_fit = hasattr(type(given), "_level_at")
    slopes = as_floats(name, given.coef if is_fit else given, dtype)
    places = _match_by_name(regression, given, name) if is_fit else None
    if places is not None:
        shape = (len(given.feature_names), *shape[1:])
    if shape not in (slopes.shape, slopes.shape[1:]):
        raise ValueError(f"{name} must have coefficients of shape {shape}, not {slopes.shape}.")
    slopes = slopes.reshape(-1, shape[0], shape[1] if len(shape) > 1 else 1)
    if not is_fit:
        return Starts(slopes, np.full(slopes[:, 0].shape, np.nan, dtype))
    gain = 0
    if places is not None:
        with_zero = xp.pad(slopes, ((0, 0), (0, 1), (0, 0)))
        own, reference, absorbed = (with_zero[:, place] for place in places)
        slopes, gain = own - reference, absorbed.sum(axis=1)
    level = given._level_at(regression.origin, slopes) + gain
    if regression.family._has_thresholds:  # the fit's own hold its intercept
        level = np.full(level.shape, np.nan, dtype)
    order = _match_classes(regression, given)
    return Starts(slopes, level) if order is None else Starts(slopes[..., order], level[..., order])


def _match_classes(regression: Regression, fit: Any) -> np.ndarray | None:
    """Where the fit has each class or response, if it has the same ones in another order."""
    if not regression.family.has_columns or not is_concrete((regression.classes, fit._classes)):
        return None
    old, new = (list(map(str, x.labels or ())) for x in (fit._classes, regression.classes))
    is_reordered = old != new and sorted(old) == sorted(new)
    return np.array([old.index(label) for label in new]) if is_reordered else None


def _match_by_name(regression: Regression, fit: Any, name: str) -> tuple[np.ndarray, ...] | None:
    """As `carry_over`, or None if the fit's coefficients can be taken as they are."""
    if fit.feature_names is None or regression.feature_names is None:
        return None
    old = fit._encoding or Encoding.of_numbers(fit.feature_names)
    new = regression.encoding or Encoding.of_numbers(regression.feature_names)
    return None if old == new else carry_over(name, old, new)


def with_starts(regression: Regression, lams: Lams, given: Any) -> tuple[Regression, Lams]:
    checks, starts = Checks(), read_coefficients(regression, given, "init")
    checks.finite("init", starts.slopes.sum(axis=(0, 2)), "feature")
    if len(starts.slopes) not in (1, lams.count):
        raise ValueError(
            f"init must hold one start, or one for each of {lams.count} lam, not {len(starts.slopes)}."
        )
    if lams.places is not None and len(starts.slopes) > 1:
        order = xp.argsort(lams.places)
        starts = jax.tree.map(lambda x: xp.rows(x, order), starts)
    return regression.checked(checks), lams._replace(starts=starts)
