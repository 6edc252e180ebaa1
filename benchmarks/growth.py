"""How time and memory grow when one size of a job is ten times as large."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import mistjax as mj
from benchmarks.tables import show, times

Job = Callable[[], Any]


def _survival(random: np.random.Generator, n: int, strata: Any = None) -> tuple[Any, mj.Surv]:
    X = random.normal(size=(n, 5))
    return X, mj.Surv(random.exponential(np.exp(-X[:, 0])), random.random(n) < 0.7, strata=strata)


def _assessing(random: np.random.Generator, n: int) -> Job:
    X, y = _survival(random, n)
    path = mj.fit_path(X, y, family="cox", n_lams=10)
    return lambda: mj.assess(path, X, y)


def _baseline(random: np.random.Generator, n: int) -> Job:
    X, y = _survival(random, n, np.arange(n) // 4)
    fit = mj.fit(X, y, 0.01, family="cox")
    return lambda: mj.baseline_hazard(fit, X, y).median_survival(X, strata=y.strata)


def _folds(random: np.random.Generator, count: int) -> Job:
    X = random.normal(size=(50_000, 3))
    y = X[:, 0] + random.normal(size=len(X))
    return lambda: mj.cross_validate(X, y, [0.1], folds=np.arange(len(X)) % count)


def _classes(random: np.random.Generator, count: int) -> Job:
    X = random.normal(size=(3000, 30))
    coef = random.normal(size=(30, count)) * (random.random((30, count)) < 0.15)
    y = (X @ coef + random.gumbel(size=(len(X), count))).argmax(axis=1)
    return lambda: mj.fit_path(X, y, family="multinomial", n_lams=30, lam_min_ratio=0.02)


def _levels(random: np.random.Generator, count: int) -> Job:
    import pandas as pd

    level, x = random.integers(0, count, 10_000), random.normal(size=10_000)
    X = pd.DataFrame({"level": pd.Categorical(level), "x": x})
    y = x + random.normal(size=count)[level] / 2 + random.normal(size=len(x))
    fit = mj.fit(X, y, 0.005)
    return lambda: mj.infer(fit, X, y)


_JOBS = {
    "`assess` of a Cox path, rows": (_assessing, 10_000),
    "a baseline hazard, rows in strata of four": (_baseline, 10_000),
    "cross-validation of 50,000 rows, folds": (_folds, 20),
    "a multinomial path on 3,000 × 30, classes": (_classes, 6),
    "`infer` on 10,000 rows, a factor's levels": (_levels, 80),
}


def _cost(job: Job) -> tuple[float, float]:
    """The best of three times, compiled already, and the peak of Python's and NumPy's memory."""
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(job())
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds[1:]), peak


def report(seed: int) -> None:
    def rows() -> Iterator[list[object]]:
        for name, (make, size) in _JOBS.items():
            with warnings.catch_warnings(action="ignore"):
                small, large = (_cost(make(np.random.default_rng(seed), k * size)) for k in (1, 10))
            ratios = (times(after / before) for before, after in zip(small, large, strict=True))
            yield [name, f"{size:,}", f"{1000 * small[0]:,.0f}", *ratios]

    show("Ten times the size", ["", "from", "ms there", "time", "memory"], rows())
