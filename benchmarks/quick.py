"""The working tree against a commit, in turns. A ratio above 1 means that the tree is faster."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import day, field, race, sides, solvers, workloads
from benchmarks.race import milliseconds
from benchmarks.solvers import Run, Solver, SolverError
from benchmarks.tables import show, summarize, times
from benchmarks.workloads import Workload

_CHEAP = (
    "clinical logistic", "wide Poisson", "tall Poisson", "one-hot logistic", "clinical Cox",
    "wide classes",
)  # fmt: skip


class Comparison:
    """`only` holds the beginnings of the names of rows, and may name those of the full tables."""

    def __init__(
        self, pair: Sequence[Solver], seed: int, only: Sequence[str] | None, is_full: bool
    ) -> None:
        self.pair, self.seed, self.only, self.is_full = pair, seed, only, is_full
        self.header = ["", *(side.name for side in pair), "ratio"]

    def report(self) -> None:
        self.first_calls()
        self.compiled_calls()
        self.field()
        if self.wants("day", is_quick=False):
            day.report(self.seed, self.pair)

    def wants(self, name: str, is_quick: bool = True) -> bool:
        return name.startswith(tuple(self.only)) if self.only else is_quick or self.is_full

    def problem(self, family: str, n: int, p: int) -> Workload:
        X, y = workloads.regression(family, n, p, 10, 0.4, seed=self.seed)
        return workloads.path(family, X, y, family, 0.01)

    def first_calls(self) -> None:
        # name: the problem, the transformation, and whether the disk cache is warm
        cases: dict[str, tuple[Workload, str | None, bool]] = {}
        for family in ("gaussian", "binomial", "cox"):
            for penalty in ("lasso", "mcp"):
                for transform in (None, "jit"):
                    name = f"first path, {family} {penalty}, {transform or 'plain'}"
                    if self.wants(name, is_quick=(family, penalty) == ("binomial", "lasso")):
                        work = self.problem(family, 700, 90).replace(penalty=penalty)
                        cases[name] = work, transform, False
        if self.wants(name := "first jit(grad(fit))", is_quick=False):
            cases[name] = self.problem("binomial", 700, 90).at_mid_path(), "grad", False
        if self.wants(name := "first plain path, warm cache", is_quick=False):
            cases[name] = self.problem("binomial", 700, 90), None, True

        def row(name: str, work: Workload, transform: str | None, is_warm: bool) -> list[object]:
            with tempfile.TemporaryDirectory() as folder:
                job = solvers.write_job(work, folder)
                job |= {"transform": transform, "stops_early": True, "describes": True}
                runs = [_first_run(side, job, is_warm) for side in self.pair]
            theirs, ours = (run.seconds if run else math.nan for run in runs)
            kernels = (str(run.details.get("kernels", "–")) if run else "failed" for run in runs)
            return [name, f"{theirs:.2f}", f"{ours:.2f}", _ratio(theirs, ours), " / ".join(kernels)]

        if cases:
            show(
                "The first call in a new process, on 700 × 90, s",
                [*self.header, "XLA kernels"],
                (row(name, *case) for name, case in cases.items()),
            )

    def compiled_calls(self) -> None:
        small, larger = self.problem("gaussian", 100, 40), self.problem("gaussian", 500, 200)
        noise = np.random.default_rng(self.seed).normal(size=(500, 200))
        cases: dict[str, tuple[Workload, str | None]] = {
            "fit on 100 × 40": (small.at_mid_path(), None),
            "fit_path on 100 × 40": (small, None),
            "vmap over 200 responses on 500 × 200": (
                larger.at_mid_path().replace(y=larger.y[:, None] + noise),
                "vmap",
            ),
            "gradient of a logistic fit on 700 × 90": (
                self.problem("binomial", 700, 90).at_mid_path(),
                "grad",
            ),
        }

        def row(name: str) -> list[object]:
            work, transform = cases[name]
            seconds = race.in_turns(self.pair, work, transform=transform, stops_early=True)
            return [name, *map(milliseconds, seconds), _ratio(*seconds)]

        if names := list(filter(self.wants, cases)):
            show("A whole call, compiled already, ms", self.header, map(row, names))

    def field(self) -> None:
        names = [name for name in field.PROBLEMS if self.wants(name, is_quick=name in _CHEAP)]
        if not names:
            return
        glmnet = next(peer for peer in solvers.peers() if peer.name == "glmnet")
        found: list[list[float]] = []

        def rows() -> Iterator[list[object]]:
            for work in field.listed(self.seed, names):
                length = race.natural_length(glmnet, work)
                work = work.replace(lams=work.lams[:length])
                peers = [glmnet] if self.is_full and length else []
                theirs, ours, *others = race.in_turns([*self.pair, *peers], work)
                peer = others[0] if others else math.nan
                found.append([theirs / ours, peer / theirs, peer / ours])
                cells = [milliseconds(peer), *map(times, found[-1][1:])] if self.is_full else []
                both = map(milliseconds, (theirs, ours))
                yield [work.name, *both, _ratio(theirs, ours), *cells]

        over = [f"glmnet over {side.name}" for side in self.pair]
        try:
            header = self.header + (["glmnet", *over] if self.is_full else [])
            show("In the field, each at its default, ms", header, rows())
        finally:
            glmnet.stop()
        labels = [" over ".join(side.name for side in self.pair), *over]
        for label, ratios in zip(labels, zip(*found, strict=True), strict=True):
            summarize(label, ratios)


def _first_run(side: Solver, job: dict[str, Any], is_warm: bool) -> Run | None:
    with tempfile.TemporaryDirectory() as cache:
        fresh = sides.with_cache(side, Path(cache))
        try:
            if is_warm:
                fresh.run(job, None)
                fresh.finish()
            return fresh.run(job, None)
        except (SolverError, TimeoutError):
            return None
        finally:
            fresh.stop()


def _ratio(theirs: float, ours: float) -> str:
    return f"**{times(theirs / ours)}**"
