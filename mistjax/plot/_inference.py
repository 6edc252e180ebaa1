"""Plots of the results of `false_discovery_rate` and `leave_one_out`."""

import numpy as np
from matplotlib.axes import Axes

from mistjax._inference.results import FalseDiscoveryRate, LeaveOneOut
from mistjax.plot._axes import SCORE_NAMES, in_order, lam_axis, mark_choices, new_axes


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
