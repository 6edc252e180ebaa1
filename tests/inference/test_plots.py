"""Each plot draws its result's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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


def test_forest_of_ratios_in_mixed_units_shows_the_reference_levels():
    X, y = data("binomial")
    site = pd.Categorical.from_codes(np.arange(60) % 3, ["$a$", "b", "c"])
    frame = pd.DataFrame({"dose": 1e4 * X[:, 0], "site": site})
    result = mj.infer(mj.fit(frame, y, 0.0, family="binomial"), frame, y, intercept=True)
    ax = plot.forest(result, exponentiate=True, standardized=True)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert [x for x in labels if x != "dose"] == [r"site=\$a\$", "site=b", "site=c"]
    assert ax.get_xscale() == "log"
    assert ax.get_xlabel().startswith("odds ratio")
    table = result.to_frame().set_index("feature").loc[[x for x in labels if "$" not in x]]
    unit = np.where(table.index == "dose", frame["dose"].std(ddof=0), 1)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    close(np.log(ends), table[["lower", "upper"]].to_numpy() * unit[:, None])
    close(ax.lines[-1].get_xydata(), [[1, labels.index(r"site=\$a\$")]])


def test_forest_cuts_a_vast_ratio_short_and_leaves_an_indicator_its_unit():
    X, y = data("binomial")
    X = np.column_stack([1e-3 * X[:, 0], X[:, 1] > 0])
    result = mj.infer(mj.fit(X, y, 0.0, family="binomial"), X, y)
    ends = np.stack([result.lower, result.upper], axis=1)
    order = np.argsort(np.asarray(result.p_value))
    assert np.abs(ends[0]).min() > np.log(1e3)

    ax = plot.forest(result, exponentiate=True)
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    close(np.log(drawn), ends.clip(-np.log(1e3), np.log(1e3))[order])
    assert sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() in "<>") == 1

    drawn = np.array(plot.forest(result, standardized=True).collections[0].get_segments())
    close(drawn[:, :, 0], (ends * [[X[:, 0].std()], [1]])[order])


def test_curves_against_lam():
    X, y = data()
    loo = mj.leave_one_out(X, y, n_lams=10)
    rates = mj.false_discovery_rate(loo, X, y)
    close(plot.leave_one_out(loo).lines[0].get_ydata(), loo.mean)
    lines = plot.false_discovery_rate(rates, rate=0.2).lines
    close(lines[0].get_ydata(), rates)
    close(lines[-1].get_xdata()[0], rates.select(0.2).lam)
