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


def test_standardized_coefficients_do_not_depend_on_units():
    X, y = data()
    lams = np.geomspace(1, 0.01, 6)
    expected = mj.fit_path(X / X.std(axis=0), y, lams, tol=1e-10).coef
    ax = plot.path(mj.fit_path(X * 10.0 ** np.arange(8), y, lams, tol=1e-10), standardized=True)
    assert ax.get_ylabel() == "standardized coefficient"
    for line, name in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        close(line.get_ydata(), expected[:, int(name.get_text()[1:])])


def test_a_runaway_is_dashed_and_does_not_set_the_scale():
    X, y = data("binomial")
    X[:, 7] = (y == 0) & (np.arange(60) < 16)
    with pytest.warns(mj.ConvergenceWarning, match="partly saturated"):
        path = mj.fit_path(X, y, [0.2, 0.1, 0.05], family="binomial", penalty_weights=[1] * 7 + [0])
    ax = plot.path(path)
    assert "x7 (runaway)" in [text.get_text() for text in ax.get_legend().get_texts()]
    (dashed,) = (line for line in ax.lines if line.get_linestyle() == "--")
    close(dashed.get_ydata(), path.coef[:, 7], 0)
    assert np.ptp(ax.get_ylim()) < 1.2 * np.ptp(path.coef[:, :7]) < np.abs(path.coef[:, 7]).min()
    assert len(plot.convergence(path).lines) == 1  # none is marked as not converged


def test_lams_that_could_not_be_chosen_are_shaded():
    X, y = data()
    lams = np.geomspace(2, 0.001, 12)
    cv = mj.cross_validate(X, y, lams, folds=5, max_features=5)
    first = np.isinf(cv.mean).argmax()
    ax = plot.cross_validation(cv)
    (shade,) = ax.patches
    ends = sorted([shade.get_x(), shade.get_x() + shade.get_width()])
    close(ends, [lams[-1], np.sqrt(lams[first - 1] * lams[first])])
    assert min(ax.get_xlim()) <= lams[-1]


def test_labels_of_convergence_stay_text():
    path, labels = mj.fit_path(*data(), n_lams=3), ["_baseline", "price_$_vs_cost_$"]
    ax = mj.plot.convergence(path, label=labels[1], ax=mj.plot.convergence(path, label=labels[0]))
    ax.figure.canvas.draw()
    assert [text.get_text().replace("\\", "") for text in ax.get_legend().get_texts()] == labels
