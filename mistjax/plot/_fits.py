"""Plots of paths, cross-validations, convergence and survival curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mistjax._inputs.checks import look_up
from mistjax._jax.host import to_numpy
from mistjax._results.cross_validation import CrossValidation
from mistjax._results.curves import IncidenceCurves, SurvivalCurves
from mistjax._results.fit import Fit
from mistjax._results.minimum import Minimum
from mistjax._status import CONVERGED, INTERPOLATED, PARTLY_SATURATED
from mistjax.plot._axes import SCORE_NAMES, in_order, lam_axis, literal, mark_choices, new_axes

_GREY = "0.8"
_NAMED = "mistjax-named"  # marks a line that the user has labelled


def path(
    result: Fit | CrossValidation,
    *,
    n_labels: int = 8,
    label: Any = None,
    standardized: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Coefficients against λ. The first features to enter are coloured and named, the rest grey.

    A coefficient is dashed where it has run away, and may leave the picture there.

    Args:
        result: A path, or a cross-validation, whose two choices of λ are then marked.
        n_labels: How many features to name.
        label: For a multinomial or multigaussian path, the class or response to show; the first
            by default.
        standardized: Draw the effect of one standard deviation of each column, so that columns in
            different units can be compared.
        ax: Where to draw.
    """
    fits = result.path if isinstance(result, CrossValidation) else result
    if np.ndim(fits.lam) != 1:
        raise ValueError("plot.path needs one path, from mj.fit_path or mj.cross_validate.")
    order = in_order(fits.lam, _is_usable(fits))
    fits = to_numpy(fits)[order]
    coef, effects = fits.coef, fits._standardized_coef
    title = "standardized coefficient" if standardized else "coefficient"
    if fits.family.has_columns:
        columns = {name: k for k, name in enumerate(fits._columns)}
        column = 0 if label is None else look_up("label", str(label), columns)
        coef, effects = coef[:, :, column], effects[:, :, column]
        noun = "class " if fits.family.response_kind == "classes" else "response "
        title += f" for {noun}{literal(fits._columns[column])}"
    used = np.flatnonzero(coef.any(axis=0))
    used = used[np.lexsort((-np.abs(effects[-1, used]), (coef[:, used] != 0).argmax(axis=0)))]

    ax = ax or new_axes()
    drawn = effects if standardized else coef
    _draw_coefficients(ax, fits, drawn, used[:n_labels], used[n_labels:])
    ax.set_ylabel(title)
    lam_axis(ax, np.asarray(fits.lam), np.asarray(fits.n_nonzero))
    if isinstance(result, CrossValidation):
        mark_choices(ax, result)
    return ax


def cross_validation(cv: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The mean score against λ, with one standard error either side, and the two choices of λ.

    Values of λ that could not be chosen, since a fit saturated or passed `max_features`, are shaded.
    """
    if not isinstance(cv, CrossValidation) or np.ndim(cv.lams) != 1:
        raise ValueError("plot.cross_validation needs one result of mj.cross_validate.")
    order = in_order(cv.lams, np.True_)
    lams, mean, se = (np.asarray(x)[order] for x in (cv.lams, cv.mean, cv.se))
    is_barred = ~np.isfinite(mean)
    mean, se = (np.where(is_barred, np.nan, x) for x in (mean, se))

    ax = ax or new_axes()
    ax.fill_between(lams, mean - se, mean + se, alpha=0.2, linewidth=0)
    ax.plot(lams, mean, marker=".", markersize=4)
    ax.set_ylabel(f"cross-validated {literal(SCORE_NAMES.get(cv.score, cv.score))}")
    shades = _shade_barred(ax, lams, is_barred)
    lam_axis(ax, lams, np.asarray(cv.path.n_nonzero)[order])
    # On the shade, its own swatch would be invisible without a frame.
    ax.legend(handles=mark_choices(ax, cv) + shades[:1], frameon=bool(shades), framealpha=1)
    return ax


def convergence(result: Fit | Minimum, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """For one fit with a history, the objective's excess over its last value; for a path, `kkt`.

    Args:
        result: A fit from `solver=mj.MIST(history=True)`, or any path.
        label: A name for the legend, to compare several on one axes.
        ax: Where to draw.
    """
    if np.ndim(result.lam) != 1 and (np.ndim(result.lam) or result.history is None):
        raise ValueError(
            "plot.convergence needs a path, or one fit from solver=mj.MIST(history=True)."
        )
    ax = ax or new_axes()
    named: dict[str, Any] = {} if label in (None, "") else {"label": literal(label), "gid": _NAMED}
    if np.ndim(result.lam):
        lams, kkt, failed = np.asarray(result.lam), np.asarray(result.kkt), ~_is_usable(result)
        kkt = np.maximum(kkt, np.finfo(kkt.dtype).eps)
        ax.plot(lams, kkt, ".", **named)
        if failed.any():
            ax.plot(lams[failed], kkt[failed], "x", color="tab:red", label="not converged")
        ax.set(ylabel="stationarity residual (kkt)")
        lam_axis(ax, lams, None)
    else:
        excess = np.asarray(result.history) - float(result.objective)
        ax.plot(np.where(excess > 0, excess, np.nan), **named)
        ax.set(xlabel="MM updates", ylabel="objective above its final value")
    ax.set_yscale("log")
    # Left to itself, a legend passes over labels that start with an underscore.
    found = ax.get_legend_handles_labels()[0]
    lines = [line for line in ax.lines if line.get_gid() == _NAMED or line in found]
    if handles := lines + [handle for handle in found if handle not in lines]:
        ax.legend(handles, [str(handle.get_label()) for handle in handles], frameon=False)
    return ax


def survival(
    curves: SurvivalCurves | IncidenceCurves,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Curves of survival or of cumulative incidence, one step function for each row, named by `labels`."""
    if isinstance(curves, IncidenceCurves):
        values, start, name = curves.incidence, 0, "cumulative incidence"
    else:
        values, start, name = curves.survival, 1, "probability of survival"
    if labels is not None and len(labels) != len(values):
        raise ValueError(f"labels has {len(labels)} entries for {len(values)} curves.")
    ax = ax or new_axes()
    order = np.argsort(curves.times)
    faint = {"color": "C0", "alpha": 0.25, "linewidth": 0.7}
    style: dict[str, Any] = faint if len(values) > 10 else {}
    steps = np.vstack([np.full(len(values), start), values[:, order].T])
    lines = ax.step(np.append(0, curves.times[order]), steps, where="post", **style)
    ax.set(xlabel="time", ylabel=name, ylim=(0, 1.02), xlim=(0, None))
    if labels is not None:
        ax.legend(lines, [literal(label) for label in labels], frameon=False)
    return ax


def _is_usable(result: Fit | Minimum) -> np.ndarray:
    usable = CONVERGED, PARTLY_SATURATED, INTERPOLATED
    return np.isin(np.asarray(result.status), usable)


def _draw_coefficients(
    ax: Axes, fits: Fit, coef: Any, named: np.ndarray, others: np.ndarray
) -> None:
    lams, runaway = np.asarray(fits.lam), np.asarray(fits.runaway)
    finite = np.where(runaway, np.nan, coef)
    grey = [np.column_stack([lams, finite[:, j]]) for j in others]
    ax.add_collection(LineCollection(grey, colors=_GREY, linewidths=0.7))
    lines = {j: ax.plot(lams, finite[:, j], linewidth=1.6)[0] for j in named}
    ax.autoscale_view()

    if runaway.any():
        ax.set_ylim(ax.get_ylim())  # so that a runaway does not flatten the rest
    for j in np.flatnonzero(runaway.any(axis=0) & coef.any(axis=0)):
        is_drawn = np.convolve(runaway[:, j], np.ones(3))[1:-1] > 0  # joined to its neighbours
        color = lines[j].get_color() if j in lines else _GREY
        ax.plot(lams, np.where(is_drawn, coef[:, j], np.nan), "--", color=color, linewidth=1.2)
    if lines:
        names = fits._names
        ax.legend(
            list(lines.values()),
            [literal(names[j]) + (" (runaway)" if runaway[:, j].any() else "") for j in lines],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
        )


def _shade_barred(ax: Axes, lams: np.ndarray, is_barred: np.ndarray) -> list[Any]:
    """Each run of barred λ values, out to halfway to its neighbours."""
    edges = np.concatenate([lams[:1], np.sqrt(lams[:-1]) * np.sqrt(lams[1:]), lams[-1:]])
    runs = np.flatnonzero(np.diff(is_barred, prepend=False, append=False)).reshape(-1, 2)
    label = "saturated or unusable"
    return [
        ax.axvspan(edges[first], edges[after], color="0.9", linewidth=0, zorder=0, label=label)
        for first, after in runs
    ]
