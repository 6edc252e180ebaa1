"""The contestants, each in a process of its own."""

import dataclasses
import json
import os
import select
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.workloads import Workload

HERE = Path(__file__).parent


class Run(NamedTuple):
    seconds: float
    cpu: float
    coefs: np.ndarray
    intercepts: np.ndarray
    details: dict[str, Any]  # from mistjax, for a job that `describes`


class SolverError(Exception):
    """The worker ended without an answer."""


@dataclasses.dataclass
class Solver:
    name: str
    command: list[str]
    first_tol: float  # where the search for its loosest sufficient tolerance begins
    solves: Callable[[Workload], bool]
    environment: dict[str, str] = dataclasses.field(default_factory=dict)
    version: str | None = None
    about: dict[str, Any] = dataclasses.field(default_factory=dict)  # the worker's first line
    process: subprocess.Popen[str] | None = None

    def start(self) -> bool:
        """Start a fresh process, and return whether the solver is installed."""
        self.stop()
        try:
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                env=os.environ | self.environment,
            )
            self.about = self._answer(120)
            self.version = self.about["version"]
        except (OSError, SolverError):
            return False
        return True

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None

    def finish(self) -> None:
        """Let the process end by itself, so that it completes what it writes to its cache."""
        if self.process is not None:
            self.process.communicate()
            self.process = None

    def run(self, job: dict[str, Any], tol: float | None, timeout: float = 600) -> Run:
        if self.process is None and not self.start():
            raise SolverError(self.name)
        print(json.dumps(job | {"tol": tol}), file=self.process.stdin, flush=True)
        answer = self._answer(timeout)
        coefs, intercepts = (
            np.fromfile(Path(job["folder"], name)) for name in ("coefs", "intercepts")
        )
        n_lams = max(1, answer["n_lams"])
        coefs = coefs.reshape(n_lams, job["shape"][1], -1)
        intercepts = intercepts.reshape(n_lams, -1)
        return Run(answer["seconds"], answer["cpu"], coefs, intercepts, answer.get("details", {}))

    def _answer(self, timeout: float) -> dict[str, Any]:
        if not select.select([self.process.stdout], [], [], timeout)[0]:
            self.stop()
            raise TimeoutError(self.name)
        line = self.process.stdout.readline()
        if not line.startswith("{"):
            self.stop()
            raise SolverError(self.name)
        return json.loads(line)


def write_job(work: Workload, folder: str, dtype: str = "float64") -> dict[str, Any]:
    sparse = scipy.sparse.issparse(work.X)
    arrays = {
        "X": work.X.data if sparse else work.X,
        "y": work.y,
        "lams": work.lams,
        "folds": work.folds,
    }
    if sparse:
        arrays |= {"indices": work.X.indices, "indptr": work.X.indptr}
    for name, array in arrays.items():
        if array is not None:
            np.asarray(array, float).ravel(order="F").tofile(Path(folder, name))
    if work.genotypes is not None:
        np.save(Path(folder, "genotypes.npy"), work.genotypes)
    job = {
        name: getattr(work, name)
        for name in ("family", "penalty", "group_size", "lam_max", "l1_ratio", "within")
    }
    return job | {
        "folder": folder,
        "shape": work.X.shape,
        "sparse": sparse,
        "has_genotypes": work.genotypes is not None,
        "folds": work.folds is not None,
        "dtype": dtype,
        "stops_early": False,  # a path on the solver's own grid, with its own limits
        "transform": None,  # "jit" for a path, or "grad" or "vmap" for a fit
        "describes": False,
        "ties": "breslow",  # as in glmnet
    }


def python_solver(
    name: str, first_tol: float, solves: Callable[[Workload], bool], python: str = ""
) -> Solver:
    return Solver(
        name, [python or sys.executable, str(HERE / "worker.py"), name], first_tol, solves
    )


def ours(python: str = "") -> Solver:
    return python_solver("mistjax", 1e-5, lambda work: True, python)


def peers() -> list[Solver]:
    def is_lasso(work: Workload) -> bool:
        return work.penalty == "lasso" and work.group_size == 1

    def is_dense(work: Workload, *families: str) -> bool:
        return work.family in families and not scipy.sparse.issparse(work.X)

    glms = ("gaussian", "binomial", "poisson")
    return [
        python_solver(
            "scikit-learn",
            1e-5,
            lambda work: is_lasso(work) and is_dense(work, "gaussian", "multigaussian"),
        ),
        Solver("glmnet", ["Rscript", str(HERE / "glmnet_worker.R")], 1e-11, is_lasso),
        python_solver(
            "pycasso",
            1e-6,
            lambda work: (
                work.group_size == 1 == work.l1_ratio and is_dense(work, *glms, "multinomial")
            ),
        ),
        python_solver(
            "adelie",
            1e-11,
            lambda work: (
                work.penalty == "lasso" and work.family != "multinomial" and not work.within
            ),
            os.environ.get("ADELIE_PYTHON", ""),
        ),
        python_solver(
            "skglm",
            1e-5,
            lambda work: work.l1_ratio == 1 and is_dense(work, *glms, "multigaussian"),
        ),
    ]


def glum() -> Solver:
    glms = ("gaussian", "binomial", "poisson")
    return python_solver("glum", 1e-5, lambda work: work.family in glms and work.group_size == 1)
