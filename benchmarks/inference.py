"""What inference costs: `leave_one_out` beside one path, and `infer` beside a scikit-learn loop."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import mistjax as mj
from benchmarks import workloads
from benchmarks.tables import show, times

# The family, rows, features, true nonzeros, their size, and the last λ over the first.
PATHS = (
    ("gaussian", 200, 2_000, 10, 1.0, 0.05),
    ("gaussian", 500, 10_000, 30, 1.0, 0.05),
    ("gaussian", 5_000, 200, 20, 0.3, 0.001),
    ("binomial", 200, 2_000, 10, 1.0, 0.05),
    ("binomial", 1_000, 100, 25, 0.5, 0.01),
)
NODEWISE_SHAPE = 200, 2_000


def report(seed: int) -> None:
    header = ("family", "n × p", "fit_path", "leave_one_out", "in paths")
    show("Leave-one-out beside one path, ms", header, _leave_one_out(seed))
    header = ("n × p", "infer", "scikit-learn loop", "ratio")
    show("Intervals for every feature, ms", header, _infer(seed))


def _leave_one_out(seed: int) -> Iterator[tuple[str, ...]]:
    for family, n, p, k, size, ratio in PATHS:
        X, y = workloads.regression(family, n, p, k, size, snr=3, seed=seed)
        path, left_out = (
            _seconds(partial(function, X, y, family=family, lam_min_ratio=ratio))
            for function in (mj.fit_path, mj.leave_one_out)
        )
        yield family, f"{n:,} × {p:,}", _ms(path), _ms(left_out), times(left_out / path)


def _infer(seed: int) -> Iterator[tuple[str, ...]]:
    n, p = NODEWISE_SHAPE
    X, y = workloads.regression("gaussian", n, p, 5, 1.0, snr=5, seed=seed)
    fit = mj.fit(X, y, np.sqrt(2 * np.log(p) / n))
    ours = _seconds(partial(mj.infer, fit, X, y))
    try:
        theirs = _loop_seconds(X)
    except ImportError:
        yield f"{n:,} × {p:,}", _ms(ours), "missing", "–"
    else:
        yield f"{n:,} × {p:,}", _ms(ours), _ms(theirs), times(theirs / ours)


def _loop_seconds(X: np.ndarray) -> float:
    """The regressions alone, with no checks and no copy of X, at a tolerance as loose as ours."""
    from sklearn.linear_model import Lasso

    (n, p), Z = X.shape, np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    # The scaled lasso's λ, at the residual's size for columns that correlate 0.5^|j−k|.
    model = Lasso(0.8 * np.sqrt(np.log(p) / n), fit_intercept=False, copy_X=False, tol=1e-2)
    start = time.perf_counter()
    for j in range(p):
        column = Z[:, j].copy()
        Z[:, j] = 0
        model.fit(Z, column, check_input=False)
        Z[:, j] = column
    return time.perf_counter() - start


def _seconds(function: Callable[[], Any]) -> float:
    """The median of five calls, after one that compiles."""
    spans = []
    for _ in range(6):
        start = time.perf_counter()
        jax.block_until_ready(function())
        spans.append(time.perf_counter() - start)
    return statistics.median(spans[1:])


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.1f}"
