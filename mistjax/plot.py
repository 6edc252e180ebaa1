"""Plots on matplotlib. Each function takes an optional `ax`, and returns the axes it drew on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "mistjax.plot needs matplotlib: install mistjax with its 'plot' extra."
    ) from error

from mistjax._results.cross_validation import CrossValidation
from mistjax._results.fit import Fit
from mistjax._results.minimum import Minimum
from mistjax._survival.curves import SurvivalCurves

__all__ = ["convergence", "cross_validation", "path", "survival"]

_SCORE_NAMES = {"mse": "mean squared error", "mae": "mean absolute error", "auc": "AUC"}


def path(
    result: Fit | CrossValidation, *, n_labels: int = 8, label: Any = None, ax: Axes | None = None
) -> Axes:
    """Coefficients against λ. The first features to enter are coloured and named, the rest grey.

    Args:
        result: A path, or a cross-validation, whose two choices of λ are then marked.
        n_labels: How many features to name.
        label: For a multinomial path, the class to show; the first by default.
        ax: Where to draw.
    """
    fits = result.path if isinstance(result, CrossValidation) else result
    if np.ndim(fits.lam) != 1:
        raise ValueError("plot.path needs one path, from mj.fit_path or mj.cross_validate.")
    ax = ax or _new_axes()
    order = _in_order(fits.lam, np.asarray(fits.converged))
    lams, coef, title = np.asarray(fits.lam)[order], np.asarray(fits.coef)[order], "coefficient"
    if coef.ndim == 3:
        column = 0 if label is None else fits._columns.index(str(label))
        coef, title = coef[:, :, column], f"coefficient for class {fits._columns[column]}"
    used = np.flatnonzero(coef.any(axis=0))
    used = used[np.lexsort((-np.abs(coef[-1, used]), (coef[:, used] != 0).argmax(axis=0)))]
    named, others = used[:n_labels], used[n_labels:]
    ax.add_collection(
        LineCollection(
            [np.column_stack([lams, coef[:, j]]) for j in others], colors="0.8", linewidths=0.7
        )
    )
    names = [_literal(fits._names[j]) for j in named]
    lines = [ax.plot(lams, coef[:, j], linewidth=1.6)[0] for j in named]
    if lines:
        ax.legend(
            lines,
            names,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
        )
    ax.set_ylabel(title)
    ax.autoscale_view()
    _lam_axis(ax, lams, np.asarray(fits.n_nonzero)[order])
    if isinstance(result, CrossValidation):
        _mark_choices(ax, result)
    return ax


def cross_validation(cv: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """The mean score against λ, with one standard error either side, and the two choices of λ."""
    if not isinstance(cv, CrossValidation):
        raise ValueError("plot.cross_validation needs the result of mj.cross_validate.")
    ax = ax or _new_axes()
    order = _in_order(cv.lams, np.isfinite(cv.mean))
    lams, mean, se = (np.asarray(x)[order] for x in (cv.lams, cv.mean, cv.se))
    ax.fill_between(lams, mean - se, mean + se, alpha=0.2, linewidth=0)
    ax.plot(lams, mean, marker=".", markersize=4)
    ax.set_ylabel(f"cross-validated {_SCORE_NAMES.get(cv.score, cv.score)}")
    _lam_axis(ax, lams, np.asarray(cv.path.n_nonzero)[order])
    ax.legend(handles=_mark_choices(ax, cv), frameon=False)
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
    ax = ax or _new_axes()
    if np.ndim(result.lam):
        lams, kkt, failed = (
            np.asarray(result.lam),
            np.asarray(result.kkt),
            ~np.asarray(result.converged),
        )
        kkt = np.maximum(kkt, np.finfo(kkt.dtype).eps)
        ax.plot(lams, kkt, ".", label=label)
        if failed.any():
            ax.plot(lams[failed], kkt[failed], "x", color="tab:red", label="not converged")
        ax.set(ylabel="stationarity residual (kkt)")
        _lam_axis(ax, lams, None)
    else:
        excess = np.asarray(result.history) - float(result.objective)
        ax.plot(np.where(excess > 0, excess, np.nan), label=label)
        ax.set(xlabel="MM updates", ylabel="objective above its final value")
    ax.set_yscale("log")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def survival(
    curves: SurvivalCurves, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Survival curves as step functions, one for each row, named by `labels`."""
    if labels is not None and len(labels) != len(curves.survival):
        raise ValueError(f"labels has {len(labels)} entries for {len(curves.survival)} curves.")
    ax = ax or _new_axes()
    order = np.argsort(curves.times)
    style: dict[str, Any] = (
        {"color": "C0", "alpha": 0.25, "linewidth": 0.7} if len(curves.survival) > 10 else {}
    )
    steps = np.vstack([np.ones(len(curves.survival)), curves.survival[:, order].T])
    lines = ax.step(np.append(0, curves.times[order]), steps, where="post", **style)
    ax.set(xlabel="time", ylabel="probability of survival", ylim=(0, 1.02), xlim=(0, None))
    if labels is not None:
        ax.legend(lines, [_literal(label) for label in labels], frameon=False)
    return ax


def _new_axes() -> Axes:
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def _literal(name: object) -> str:
    return str(name).replace("$", r"\$")


def _in_order(lams: Any, usable: np.ndarray) -> np.ndarray:
    """The usable places that a log axis can show, from the largest λ down."""
    order = np.argsort(-np.asarray(lams), kind="stable")
    order = order[(usable & (np.asarray(lams) > 0))[order]]
    if not len(order):
        raise ValueError("There is nothing to plot: no positive lam has converged.")
    return order


def _lam_axis(ax: Axes, lams: np.ndarray, n_nonzero: np.ndarray | None) -> None:
    ax.set(xscale="log", xlabel="λ")
    ax.xaxis.set_inverted(True)
    if np.ptp(np.log10(lams[lams > 0])) < 1.5:  # too few powers of ten to read the axis by
        ax.xaxis.set_major_locator(MaxNLocator(5))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    if n_nonzero is not None:
        ticks = np.unique(np.linspace(0, len(lams) - 1, 8).round().astype(int))
        top = ax.secondary_xaxis("top")
        top.set_xticks(lams[ticks], [str(count) for count in n_nonzero[ticks]])
        top.minorticks_off()
        top.set_xlabel("features in the model")


def _mark_choices(ax: Axes, cv: CrossValidation) -> list[Any]:
    choices = (("lam_min", cv.lam_min, "--"), ("lam_1se", cv.lam_1se, ":"))
    return [
        ax.axvline(float(lam), color="0.3", linestyle=style, linewidth=1, label=name)
        for name, lam, style in choices
    ]
