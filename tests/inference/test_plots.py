"""Each plot draws its result's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close, data

import mistjax as mj
from mistjax import plot


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_forest_shows_the_strongest_intervals_first():
    X, y = data()
    result = mj.infer(mj.fit(X, y, 0.1), X, y)
    ax, order = plot.forest(result, n_features=3), np.argsort(np.asarray(result.p_value))[:3]
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"x{j}" for j in order]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    close(ends, np.stack([result.lower, result.upper], axis=1)[order])


def test_curves_against_lam():
    X, y = data()
    loo = mj.leave_one_out(X, y, n_lams=10)
    rates = mj.false_discovery_rate(loo, X, y)
    close(plot.leave_one_out(loo).lines[0].get_ydata(), loo.mean)
    lines = plot.false_discovery_rate(rates, rate=0.2).lines
    close(lines[0].get_ydata(), rates)
    close(lines[-1].get_xdata()[0], rates.select(0.2).lam)
