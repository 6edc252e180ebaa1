"""What each of the kernel's methods is worth: the time without it, over the time with it."""

import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

import mistjax as mj
from benchmarks import field, workloads
from benchmarks.tables import show, times
from benchmarks.workloads import Workload
from mistjax._kernel import library, methods

_WORKLOADS = ("small", "wide", "dlbcl", "responses", "group", "sparse group", "wide ridge")
_FIELD = ("short texts", "clinical Cox", "clinical logistic", "correlated tall", "wide Poisson")
_MOST_ITER = 2000  # since a path may crawl without a method


def _problems(seed: int) -> Iterator[Workload]:
    yield from field.listed(seed, _FIELD)
    for name in _WORKLOADS:
        yield (work := workloads.load(name, seed))
        if name == "small":
            yield work.replace(name="small, MCP", penalty="mcp")
            yield work.replace(name="small, groups", group_size=3)
    X, y = workloads.regression("cox", 150, 120, 5, 1.0, seed=seed)
    yield workloads.path("Cox near separation", X, y, "cox", 1e-4)


def _run(work: Workload, bar: Sequence[str]) -> tuple[float, dict[str, int]]:
    y = mj.Surv(work.y[:, 0], work.y[:, 1] > 0) if work.family == "cox" else work.y
    options = {"family": work.family, "penalty": work.penalty, "l1_ratio": work.l1_ratio}
    if work.group_size > 1:
        options |= {"groups": np.arange(work.X.shape[1]) // work.group_size, "within": work.within}
    with methods.watch(bar=bar) as counts, warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        mj.fit_path(work.X, y, work.lams, max_iter=_MOST_ITER, **options)
        return time.perf_counter() - began, counts


def report(seed: int) -> None:
    gains: dict[str, list[tuple[float, str]]] = {name: [] for name in library.in_use().methods}
    del gains["thresholding"]  # which nothing can replace
    for work in _problems(seed):
        for name in filter(_run(work, ())[1].get, gains):
            pairs = [[_run(work, bar)[0] for bar in ((), [name])]]
            while len(pairs) < 5 and np.sum(pairs) < 1:
                pairs.append([_run(work, bar)[0] for bar in ((), [name])])
            with_it, without = np.min(pairs, axis=0)
            gains[name].append((without / with_it, work.name))
    rows = ([f"`{name}`", times(max(x)[0]), max(x)[1]] for name, x in gains.items() if x)
    show("Each method's largest gain", ["", "gain", "on"], rows)
