"""A day's work: a path, a cross-validation and a prediction on each of twelve data sets.

The whole process is timed, imports included. Day 1 has an empty cache. Day 2 is a new process, on
the same data less 2% of the rows and columns.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks import origin, workloads
from benchmarks.solvers import Solver
from benchmarks.tables import show, times

_PYTHON = """
import sys, numpy as np
from benchmarks.origin import import_mistjax
mj = import_mistjax()
for line in open(sys.argv[1]):
    file, n, p, family = line.split()
    table = np.fromfile(file).reshape(int(n), int(p) + 1)
    X, y = table[:, 1:], table[:, 0]
    mj.fit_path(X, y, family=family)
    mj.cross_validate(X, y, family=family).predict(X).block_until_ready()
"""
_R = """
suppressMessages(library(glmnet))
for (line in strsplit(readLines(commandArgs(TRUE)[1]), " ")) {
  n <- as.integer(line[2]); p <- as.integer(line[3])
  table <- matrix(readBin(line[1], "double", n * (p + 1)), n, byrow = TRUE)
  x <- table[, -1]; y <- table[, 1]
  glmnet(x, y, family = line[4])
  predict(cv.glmnet(x, y, family = line[4]), x)
}
"""


def _write_day(folder: Path, seed: int, share: float) -> Path:
    random, lines = np.random.default_rng(seed), []
    for index in range(12):
        n, p = np.exp(random.uniform(np.log([80, 8]), np.log([2000, 3000]))).astype(int)
        family, X = ("gaussian", "binomial")[index % 2], workloads.correlated(random, n, p, 0.4)
        y = workloads.draw(random, family, X[:, :5] @ random.choice([-0.7, 0.7], 5))
        n, p, file = round(share * n), round(share * p), folder / f"{share}-{index}"
        np.column_stack([y, X])[:n, : p + 1].tofile(file)
        lines.append(f"{file} {n} {p} {family}\n")
    (index_file := folder / f"{share}.txt").write_text("".join(lines))
    return index_file


def _seconds(environment: dict[str, str], *command: object) -> float:
    environment = os.environ | environment | {"PYTHONPATH": str(origin.CHECKOUT)}
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, env=environment, capture_output=True)
    return time.perf_counter() - start


def report(seed: int, sides: Sequence[Solver]) -> None:
    """Each of `sides` is a mistjax."""

    def rows(folder: Path) -> Iterator[list[object]]:
        (script := folder / "day.R").write_text(_R)
        environments = [
            side.environment | {"MISTJAX_CACHE_DIR": str(folder / f"cache-{place}")}
            for place, side in enumerate(sides)
        ]
        for day, share in (("day 1", 1.0), ("day 2", 0.98)):
            index = _write_day(folder, seed, share)
            ours = [_seconds(each, sys.executable, "-c", _PYTHON, index) for each in environments]
            theirs = _seconds({}, "Rscript", script, index) if shutil.which("Rscript") else np.nan
            ratios = (f"**{times(seconds / theirs)}**" for seconds in ours)
            yield [day, *(f"{seconds:.1f}" for seconds in (*ours, theirs)), *ratios]

    names = [side.name for side in sides]
    header = ["", *names, "glmnet", *(f"{name} over glmnet" for name in names)]
    with tempfile.TemporaryDirectory() as folder:
        show("A day's work, s", header, rows(Path(folder)))
