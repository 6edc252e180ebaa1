"""Plots of the results of `infer`, `false_discovery_rate` and `leave_one_out`."""

import numpy as np
from matplotlib.axes import Axes

from mistjax._inference.results import FalseDiscoveryRate, Inference, LeaveOneOut
from mistjax._inputs.checks import as_count
from mistjax.plot._axes import SCORE_NAMES, in_order, lam_axis, literal, mark_choices, new_axes


def forest(result: Inference, *, n_features: int = 20, ax: Axes | None = None) -> Axes:
    """Each feature's estimate and interval, beside the fit's own coefficient.

    Args:
        result: From `mj.infer`.
        n_features: The most to show. Those with the smallest p-values come first.
        ax: Where to draw.
    """
    if not isinstance(result, Inference):
        raise ValueError("plot.forest needs the result of mj.infer.")
    shown = result._strongest(as_count("n_features", n_features))
    shown = shown[np.isfinite(np.asarray(result.se)[shown])]
    if not len(shown):
        raise ValueError("There is nothing to plot: no feature has a finite interval.")
    if ax is None:
        ax = new_axes()
        ax.figure.set_size_inches(6.4, 1.4 + 0.22 * len(shown))  # type: ignore[union-attr]
    estimate, lower, upper, coef = (
        np.asarray(x)[shown] for x in (result.estimate, result.lower, result.upper, result.coef)
    )
    places, label = np.arange(len(shown)), f"estimate and {100 * result.level:g}% interval"
    ax.axvline(0, color="0.7", linewidth=1)
    ax.errorbar(
        estimate, places, xerr=(estimate - lower, upper - estimate), fmt="o", ms=4, label=label
    )
    ax.plot(coef, places, "x", color="0.3", markersize=4, label="penalized fit")
    ax.set_yticks(places, [literal(result.feature_names[j]) for j in shown])
    ax.set(xlabel="coefficient", ylim=(len(shown) - 0.4, -0.6))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def false_discovery_rate(
    result: FalseDiscoveryRate, *, rate: float | None = 0.1, ax: Axes | None = None
) -> Axes:
    """The estimated rate against λ.

    Args:
        result: From `mj.false_discovery_rate`.
        rate: A rate to mark, with the λ that `select` chooses for it.
        ax: Where to draw.
    """
    if not isinstance(result, FalseDiscoveryRate):
        raise ValueError("plot.false_discovery_rate needs the result of mj.false_discovery_rate.")
    ax = ax or new_axes()
    order = in_order(result.lams, np.ones(len(result), bool))
    lams = np.asarray(result.lams)[order]
    ax.plot(lams, result[order], marker=".", markersize=4)
    ax.set(ylabel="marginal false discovery rate", ylim=(-0.02, 1.02))
    lam_axis(ax, lams, np.asarray(result.path.n_nonzero)[order])
    if rate is not None and (result <= rate).any():
        ax.axhline(rate, color="0.7", linewidth=1)
        lam = float(result.select(rate).lam)
        ax.axvline(lam, color="0.3", linestyle="--", linewidth=1, label=f"select({rate:g})")
        ax.legend(loc="upper left", frameon=False)
    return ax


def leave_one_out(result: LeaveOneOut, *, ax: Axes | None = None) -> Axes:
    """As `cross_validation`, with a grey band over the λ at which the approximation fails."""
    if not isinstance(result, LeaveOneOut):
        raise ValueError("plot.leave_one_out needs the result of mj.leave_one_out.")
    ax = ax or new_axes()
    order = in_order(result.lams, np.ones(len(result.mean), bool))
    lams, fails = np.asarray(result.lams)[order], ~np.asarray(result.is_reliable)[order]
    mean, se = (np.where(fails, np.nan, np.asarray(x)[order]) for x in (result.mean, result.se))
    ax.fill_between(lams, mean - se, mean + se, alpha=0.2, linewidth=0)
    ax.plot(lams, mean, marker=".", markersize=4)
    ax.set_ylabel(f"leave-one-out {SCORE_NAMES.get(result.score, result.score)}")
    lam_axis(ax, lams, np.asarray(result.path.n_nonzero)[order])
    handles = mark_choices(ax, result)
    edges = np.concatenate([lams[:1], np.sqrt(lams[1:] * lams[:-1]), lams[-1:]])
    bands = [
        ax.axvspan(*edges[i : i + 2], color="0.9", linewidth=0, zorder=0, label="not reliable")
        for i in np.flatnonzero(fails)
    ]
    ax.legend(handles=handles + bands[:1], loc="upper right", framealpha=1)
    return ax
