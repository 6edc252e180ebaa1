"""A large X: private memory, passes and scaling, each in a fresh process, and a race on genotypes."""

import concurrent.futures
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import race, workloads
from benchmarks.solvers import Solver
from benchmarks.tables import show, times

_FEATURES = 1000  # where each path ends
_CAUSAL = 300
_BLOCK = 500  # variants in linkage with each other
_MAPPED = 50_000, 200_000
_RACED = 8_000, 20_000
_BASE = 5_000, 12_000
# name: the shape, dtype and order
_IN_MEMORY = {
    "float64 by column": ((10_000, 10_000), "float64", "F"),
    "float64 by row": ((10_000, 10_000), "float64", "C"),
    "tall float64 by row": ((200_000, 500), "float64", "C"),
    "int8 by column": ((20_000, 60_000), "int8", "F"),
    "int8 by row": ((20_000, 60_000), "int8", "C"),
    "base, int8": (_BASE, "int8", "F"),
    "10× rows": ((10 * _BASE[0], _BASE[1]), "int8", "F"),
    "10× columns": ((_BASE[0], 10 * _BASE[1]), "int8", "F"),
}


def fill_with_genotypes(X: np.ndarray, seed: int) -> None:
    """Minor alleles have frequencies from 5% to 50%, and neighbours correlate by up to a half."""

    def fill(first: int) -> None:
        random, n = np.random.default_rng([seed, first]), len(X)
        block = np.empty((min(_BLOCK, X.shape[1] - first), n), np.int8)
        strands = random.integers(0, 256, (2, n), np.uint8)
        for column in block:
            fresh = (
                random.bit_generator.random_raw(-(-n // 4)).view(np.uint8)[: 2 * n].reshape(2, n)
            )
            strands ^= (strands ^ fresh) * (fresh & 1)  # half of them are drawn anew
            alleles = (strands < random.integers(13, 128)).view(np.int8)
            np.add(*alleles, out=column)
        X[:, first : first + _BLOCK] = block.T

    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(fill, range(0, X.shape[1], _BLOCK)))


def trait(X: np.ndarray, family: str, seed: int) -> np.ndarray:
    random = np.random.default_rng([seed, 1])
    eta = np.zeros(len(X))
    for j in random.choice(X.shape[1], _CAUSAL, replace=False):
        eta += random.normal() * X[:, j]
    return workloads.draw(random, family, 1.5 * (eta - eta.mean()) / eta.std())


def in_memory(seed: int) -> None:
    def rows() -> Iterator[list[object]]:
        for name, (shape, dtype, order) in _IN_MEMORY.items():
            found = _in_new_process(shape=shape, dtype=dtype, order=order, seed=seed)
            size = shape[0] * shape[1] * np.dtype(dtype).itemsize
            sizes = f"{size / 1e6:,.0f}", f"{found['memory'] / 1e6:,.0f}"
            share = f"{found['memory'] / size:.2f}"
            yield [name, _shape(shape), *sizes, share, f"{found['seconds']:.2f}"]

    header = ["", "n × p", "X, MB", "added, MB", "over X", "s"]
    show(f"A Gaussian path to {_FEATURES:,} features, and its prediction", header, rows())


def mapped(seed: int) -> None:
    def rows(file: Path) -> Iterator[list[object]]:
        for family, folds in (("gaussian", 0), ("binomial", 0), ("gaussian", 5)):
            found = _in_new_process(file=str(file), family=family, folds=folds, seed=seed)
            yield [
                f"{family}, {folds} folds" if folds else family,
                found["n_lams"],
                f"{found['memory'] / 1e6:,.0f}",
                found["passes"],
                f"{found['seconds']:.0f}",
            ]

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "X.npy")
        X = np.lib.format.open_memmap(file, "w+", np.int8, _MAPPED, fortran_order=True)
        fill_with_genotypes(X, seed)
        X.flush()
        del X
        header = ["", "λ solved", "added, MB", "passes", "s"]
        show(f"The same on a mapped int8 X of {_shape(_MAPPED)}", header, rows(file))


def against_peers(seed: int, us: Solver, peers: Sequence[Solver]) -> None:
    """glmnet gets standardized doubles, adelie its own genotype matrix, and mistjax the bytes."""
    import mistjax as mj

    X = np.empty(_RACED, np.int8, "F")
    fill_with_genotypes(X, seed)

    def rows() -> Iterator[list[object]]:
        for family in ("gaussian", "binomial"):
            work = workloads.path(family, X, trait(X, family, seed), family, 0.01)
            path = mj.fit_path(X, work.y, work.lams, family=family, max_features=_FEATURES)
            work = work.replace(lams=work.lams[np.asarray(path.converged)], genotypes=X)
            found = race.race(work, us, peers)
            yield [family, len(work.lams), found.ours, *found.peers.values(), times(found.ratio)]

    header = ["", "λ", us.name, *(peer.name for peer in peers), "ratio"]
    show(f"The same on {_shape(_RACED)} genotypes, at equal accuracy, ms", header, rows())


def _shape(shape: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in shape)


def _in_new_process(**case: Any) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.large", json.dumps(case)]
    with tempfile.TemporaryDirectory() as cache:
        return json.loads(
            subprocess.check_output(command, env=os.environ | {"MISTJAX_CACHE_DIR": cache})
        )


def _private_bytes() -> int:
    """Linux keeps no peak of this, so it must be watched."""
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


def _count_passes() -> list[int]:
    """A list that grows by one with each pass over a large X. Folds that are in step share one."""
    from mistjax._kernel.sessions import HostSession
    from mistjax._running import threads

    ends: list[int] = []
    read = HostSession.read

    def counted(session: HostSession, n_slabs: int) -> None:
        read(session, n_slabs)
        lockstep = getattr(threads._local, "lockstep", None)
        if n_slabs:
            ends.append(-1 - len(ends) if lockstep is None else lockstep._n_steps)

    HostSession.read = counted
    return ends


def _measure(case: dict[str, Any]) -> None:
    """Memory counts the first call's compiling, and time does not, unless X is mapped."""
    import jax

    import mistjax as mj

    family, seed = case.get("family", "gaussian"), case["seed"]
    if "file" in case:
        y = trait(np.load(case["file"], mmap_mode="r"), family, seed)
        with open(case["file"], "rb") as file:  # so that the first pass comes from the disk
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        X = np.load(case["file"], mmap_mode="r")
    else:
        X = np.empty(case["shape"], case["dtype"], case["order"])
        fill_with_genotypes(X, seed)
        y = trait(X, family, seed)
    jax.numpy.zeros(1).block_until_ready()
    ends, sizes = _count_passes(), [_private_bytes()]

    def watch() -> None:
        while True:
            sizes.append(_private_bytes())
            time.sleep(0.002)

    def run() -> Any:
        options: dict[str, Any] = {"family": family, "max_features": _FEATURES}
        if case.get("folds"):
            path = mj.cross_validate(X, y, folds=case["folds"], **options).path
        else:
            path = mj.fit_path(X, y, **options)
        path.predict(X).block_until_ready()
        return np.asarray(path.converged).sum()

    threading.Thread(target=watch, daemon=True).start()
    for _ in range(1 if "file" in case else 2):
        start = time.perf_counter()
        n_lams = int(run())
    found = {"seconds": time.perf_counter() - start, "memory": max(sizes) - sizes[0]}
    print(json.dumps(found | {"passes": len(set(ends)), "n_lams": n_lams}))


if __name__ == "__main__":
    _measure(json.loads(sys.argv[1]))
