"""`mistjax.plot` draws the result's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, data

import mistjax as mj
from mistjax import plot


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_path_cross_validation_and_convergence():
    X, y = data()
    cv = mj.cross_validate(
        pd.DataFrame(X, columns=["_a$^$", *"bcdefgh"]), y, np.geomspace(2, 0.01, 12), folds=5
    )
    _, given = plt.subplots()
    assert plot.path(cv, n_labels=3, ax=given) is given
    assert given.get_legend().get_texts()[0].get_text() == r"_a\$^\$"
    close(given.lines[0].get_ydata(), cv.path.coef[:, 0], 0)
    assert len(given.collections[0].get_segments()) == cv.path.support.any(axis=0).sum() - 3

    curve, at_min, _ = plot.cross_validation(cv).lines
    close(curve.get_ydata(), cv.mean, 0)
    assert at_min.get_xdata()[0] == cv.lam_min
    close(plot.convergence(cv.path).lines[0].get_ydata(), cv.path.kkt, 1e-15)
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(cv.best)


def test_survival_curves_start_at_one():
    curves = mj.SurvivalCurves(np.array([1.0, 2.0]), np.array([[0.8, 0.5], [0.9, 0.7]]))
    ax = plot.survival(curves, labels=["high", "low"])
    close(ax.lines[1].get_xydata(), [[0, 1], [1, 0.9], [2, 0.7]], 0)
