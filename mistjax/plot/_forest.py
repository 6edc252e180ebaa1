"""The forest plot of the result of `infer`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from mistjax._inference.results import Inference
from mistjax._inputs.checks import as_count
from mistjax.plot._axes import literal, new_axes

_REFERENCE = -1  # stands for a reference level, which has no row in the result
_MOST_RATIO = 1e3  # on the axis, so that one barely determined effect leaves room for the others


def forest(
    result: Inference,
    *,
    n_features: int = 20,
    exponentiate: bool = False,
    standardized: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each feature's estimate and interval, drawn and printed, beside the fit's own coefficient.

    A factor's levels stay together, with its reference level. The intercept is left out.

    Args:
        result: From `mj.infer`.
        n_features: The most to show. Those with the smallest p-values come first.
        exponentiate: Show odds, rate or hazard ratios, on a log axis. An interval that passes
            1/1000 or 1000 ends in an arrow.
        standardized: Show a numeric column's effect for one standard deviation, so that columns in
            different units can be compared. A level, or a column of 0 and 1, keeps its own.
        ax: Where to draw.
    """
    if not isinstance(result, Inference):
        raise ValueError("plot.forest needs the result of mj.infer.")
    effects, null = result._effects(exponentiate, standardized), float(exponentiate)
    labels, rows = _lines(result, result._strongest(as_count("n_features", n_features)))
    is_reference = rows == _REFERENCE
    has_interval = np.isfinite(np.asarray(result.se))[rows] & ~is_reference
    if not has_interval.any():
        raise ValueError("There is nothing to plot: no feature has a finite interval.")
    if ax is None:
        ax = new_axes()
        width = 6.4 + 0.07 * max(map(len, labels))
        ax.figure.set_size_inches(width, 1.4 + 0.22 * len(rows))  # type: ignore[union-attr]

    places, drawn = np.flatnonzero(has_interval), rows[has_interval]
    coef, estimate, lower, upper = (effect[drawn] for effect in effects.values())
    bounds = (1 / _MOST_RATIO, _MOST_RATIO) if exponentiate else (-np.inf, np.inf)
    shown = np.clip([estimate, lower, upper, coef, np.full(len(drawn), null)], *bounds)
    least, most = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
    ax.axvline(null, color="0.7", linewidth=1)
    ax.hlines(places, *np.clip([lower, upper], least, most), color="C0")
    for end, is_beyond, arrow in ((least, lower < least, "<"), (most, upper > most, ">")):
        ax.plot(np.full(is_beyond.sum(), end), places[is_beyond], arrow, color="C0", ms=5)
    for points, marker, color, label in (
        (estimate, "o", "C0", f"estimate and {100 * result.level:g}% interval"),
        (coef, "x", "0.3", "penalized fit"),
    ):
        points = np.where((points >= least) & (points <= most), points, np.nan)
        ax.plot(points, places, marker, color=color, ms=4, label=label)
    references = np.flatnonzero(is_reference)
    ax.plot(np.full(len(references), null), references, "o", color="0.3", mfc="white", ms=4)

    numbers = ["reference" if row == _REFERENCE else "no interval" for row in rows]
    for place, *values in zip(places, estimate, lower, upper, strict=True):
        numbers[place] = "{} ({}, {})".format(*_rounded(values))
    ax.set_yticks(range(len(rows)), [literal(name) for name in labels])
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(rows)), numbers, fontsize="small")
    right.tick_params(length=0)
    name = result._ratio if exponentiate else "coefficient"
    unit = ", per standard deviation of a numeric column" if standardized else ""
    ax.set(xlabel=f"{name}{unit}", ylim=(len(rows) - 0.4, -0.6))
    if exponentiate:
        _ratio_axis(ax)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def _lines(result: Inference, shown: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The label and the row of each line. A factor stands where its strongest level would."""
    row_of = {result.feature_names[row]: row for row in shown}
    factor_of = {label: factor for factor in result._levels for label in factor.labels}
    lines: dict[str, int] = {}
    for name, row in row_of.items():
        if (factor := factor_of.get(name)) is None:
            lines[name] = row
            continue
        for level, label in enumerate(factor.labels):
            if label in row_of or level == factor.reference:
                lines[label] = row_of.get(label, _REFERENCE)
    return list(lines), np.array(list(lines.values()), int)


def _rounded(values: list[float]) -> list[str]:
    """To three digits, and more where an interval is narrow for its size, as a ratio near 1 is."""
    estimate, lower, upper = values
    with np.errstate(divide="ignore", invalid="ignore"):
        digits = np.nan_to_num(np.ceil(np.log10(abs(estimate) / (upper - lower))) + 2)
    return [f"{x:#.{int(np.clip(digits, 3, 8))}g}".rstrip(".").replace("-", "−") for x in values]


def _ratio_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 1:  # too few powers of ten to read the axis by
        ax.xaxis.set_major_locator(MaxNLocator(5))
    elif decades < 3:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()
