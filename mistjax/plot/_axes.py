"""What the plots share: axes of λ, and the marks on them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mistjax._results.cross_validation import CrossValidation

SCORE_NAMES = {"mse": "mean squared error", "mae": "mean absolute error", "auc": "AUC"}
_TEX_ESCAPES = str.maketrans(
    {mark: f"\\{mark}" for mark in "$%&#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$"}
)


def new_axes() -> Axes:
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def literal(name: object) -> str:
    """Text that matplotlib draws as it is, whichever markup it has been set to read."""
    if plt.rcParams["text.usetex"]:
        return str(name).translate(_TEX_ESCAPES)
    return str(name).replace("$", r"\$") if plt.rcParams["text.parse_math"] else str(name)


def in_order(lams: Any, usable: Any) -> np.ndarray:
    """The usable places that a log axis can show, from the largest λ down."""
    order = np.argsort(-np.asarray(lams), kind="stable")
    order = order[(usable & (np.asarray(lams) > 0))[order]]
    if not len(order):
        raise ValueError("There is nothing to plot: no positive lam has converged.")
    return order


def lam_axis(ax: Axes, lams: np.ndarray, n_nonzero: np.ndarray | None) -> None:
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


def mark_choices(ax: Axes, cv: CrossValidation) -> list[Any]:
    choices = (("lam_min", cv.lam_min, "--"), ("lam_1se", cv.lam_1se, ":"))
    return [
        ax.axvline(float(lam), color="0.3", linestyle=style, linewidth=1, label=name)
        for name, lam, style in choices
    ]
