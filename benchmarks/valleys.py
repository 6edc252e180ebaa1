"""Whether default concave paths end higher or lower than a commit's, on the real data sets."""

import collections
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks import real_data, solvers, workloads
from benchmarks.solvers import Solver, SolverError
from benchmarks.tables import show
from benchmarks.workloads import Workload

_SAME = 1e-4  # of the objective's fall along the path


def _objectives(pair: Sequence[Solver], work: Workload) -> np.ndarray:
    """As (side, λ), on the first side's default grid, at the λ that both solve."""
    found: list[dict[str, Any]] = []
    for side in pair:
        with tempfile.TemporaryDirectory() as folder:
            job = solvers.write_job(work, folder)
            job |= {"stops_early": not found, "describes": True, "ties": "efron"}
            found.append(side.run(job, None).details)
        work = work.replace(lams=np.array(found[0]["lam"]))
    is_solved = np.all([path["is_solved"] for path in found], axis=0)
    return np.array([path["objective"] for path in found])[:, is_solved]


def _as_workload(data: real_data.DataSet, penalty: str) -> Workload:
    y = data.y
    if data.family == "cox":
        y = np.column_stack([y.time, y.event, *([] if y.start is None else [y.start])])
    lams = np.ones(workloads.N_LAMS)  # until the first side has made its grid
    return Workload(data.name, data.X, y, data.family, lams, 1.0, penalty)


def report(pair: Sequence[Solver], only: Sequence[str] | None) -> None:
    excesses = collections.defaultdict(list)

    def row(work: Workload) -> list[object]:
        try:
            objectives = _objectives(pair, work)
        except (SolverError, TimeoutError):
            return ["failed", "–", "–", "–"]
        count = objectives.shape[1]
        if count < 2 or not (fall := np.ptp(objectives)) > 0:
            return [count, "–", "–", "–"]
        theirs, ours = objectives.mean(axis=1)
        # An objective has no natural zero, so a ratio of two would mean nothing.
        excesses[work.penalty].append(excess := (ours - theirs) / fall)
        return [count, f"{theirs:.6g}", f"{ours:.6g}", f"{excess:+.2%}"]

    def rows() -> Iterator[list[object]]:
        for data in real_data.data_sets():
            if only is None or data.name in only:
                for penalty in ("mcp", "scad"):
                    yield [data.name, penalty, *row(_as_workload(data, penalty))]

    show(
        "Mean objective of default paths, and the tree's excess as a share of the fall along them",
        ["", "penalty", "λ that both solve", *(side.name for side in pair), "excess"],
        rows(),
    )
    for penalty, values in excesses.items():
        found = np.array(values)
        print(
            f"\n{penalty}: mean excess {found.mean():+.3%}, highest {found.max():+.2%}; lower on "
            f"{(found < -_SAME).sum()} and higher on {(found > _SAME).sum()} of {len(found)}."
        )
