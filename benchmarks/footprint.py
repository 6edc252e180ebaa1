"""Start-up time, memory and scaling, each measured in a fresh process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.tables import show, times

_BASE = (1000, 5000)
_SHAPES = {
    "base": _BASE,
    "10× rows": (10 * _BASE[0], _BASE[1]),
    "10× columns": (_BASE[0], 10 * _BASE[1]),
}


def first_calls(works: Iterable[Any]) -> None:
    from benchmarks import solvers

    def overhead(solver: Any, job: dict[str, Any]) -> str:
        if not solver.start():
            return "missing"
        first, second = (solver.run(job, None).seconds for _ in range(2))
        solver.stop()
        return f"{first - second:.2f}"

    def rows() -> Iterator[list[object]]:
        for work in works:
            with tempfile.TemporaryDirectory() as folder:
                job, us = solvers.write_job(work, folder), solvers.ours()
                us.environment = {"MISTJAX_CACHE_DIR": str(Path(folder, "cache"))}
                yield [
                    work.name,
                    overhead(us, job),
                    overhead(us, job),
                    overhead(us, job | {"transform": "jit"}),
                ]

    header = ["", "cache empty", "cache warm", "under your own `jit`"]
    show("The first call in a fresh process, s beyond the run itself", header, rows())
    script = "import time, jax; start = time.perf_counter(); import mistjax; print(time.perf_counter() - start)"
    as_installed = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # pip compiles the bytecode
    command = [sys.executable, "-c", script]
    seconds = min(float(subprocess.check_output(command, env=as_installed)) for _ in range(3))
    print(f"\n`import mistjax` takes {seconds:.2f} s beyond `import jax`.")


def memory() -> None:
    def rows() -> Iterator[list[object]]:
        base = None
        for name in (*_SHAPES, "sparse"):
            found = json.loads(
                subprocess.check_output([sys.executable, "-m", "benchmarks.footprint", name])
            )
            base = base or found
            growth = [
                times(found[key] / base[key]) if name in _SHAPES else "–"
                for key in ("seconds", "peak")
            ]
            megabytes = (f"{found[key] / 1e6:,.0f}" for key in ("size", "peak"))
            yield [
                name,
                *megabytes,
                times(found["peak"] / found["size"]),
                f"{found['seconds']:.2f}",
                *growth,
            ]

    header = ["", "X, MB", "peak, MB", "over X", "s", "time over base", "peak over base"]
    show(f"Memory and scaling, from a Gaussian path on {_BASE[0]:,} × {_BASE[1]:,}", header, rows())


def long_life() -> None:
    found = json.loads(
        subprocess.check_output([sys.executable, "-m", "benchmarks.footprint", "long life"])
    )
    show("One long-lived process", ["after", "memory mappings", "resident, MB"], found)


def _live_long() -> None:
    import jax
    import jax.numpy as jnp
    import numpy as np

    import mistjax as mj

    def state(label: str) -> list[object]:
        status, maps = (Path("/proc/self", name).read_text() for name in ("status", "maps"))
        return [
            label,
            f"{maps.count(chr(10)):,}",
            f"{int(status.split('VmRSS:')[1].split()[0]) / 1e3:,.0f}",
        ]

    random, rows = np.random.default_rng(0), []
    X = random.normal(size=(350, 40))
    for count in range(1, 501):
        n, p = 100 + count // 2, 10 + count % 30
        mj.fit_path(X[:n, :p], X[:n, 0] + random.normal(size=n), n_lams=10).predict(X[:n, :p])
        if count in (250, 500):
            rows.append(state(f"{count} shapes"))
    for count in range(1, 2001):
        target = jnp.asarray(random.uniform(size=8))
        mj.minimize(
            lambda w, target=target: jnp.sum(jax.nn.softplus(w) - target * w), jnp.zeros(8), 0.05
        )
        if count in (1000, 2000):
            rows.append(state(f"and {count:,} fresh closures"))
    print(json.dumps(rows))


def _measure(name: str) -> None:
    """The peak counts the caller's own X and the compiler, but not an idle JAX."""
    import jax
    import numpy as np

    import mistjax as mj
    from benchmarks import workloads

    def peak() -> int:
        # Linux only. getrusage would report the parent's peak, which a child inherits.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    jax.config.update("jax_enable_x64", True)
    jax.numpy.zeros(1).block_until_ready()
    idle = peak()
    if name == "sparse":
        work = workloads.load(name)
        X, y, size = work.X, work.y, work.X.data.nbytes + work.X.indices.nbytes
        options: dict[str, Any] = {"lams": work.lams, "family": work.family}
    else:
        random = np.random.default_rng(0)
        X = random.standard_normal(_SHAPES[name])
        y, size, options = (
            X[:, :30].sum(axis=1) + 3 * random.standard_normal(len(X)),
            X.nbytes,
            {"lam_min_ratio": 0.1},
        )
    for _ in range(2):
        start = time.perf_counter()
        mj.fit_path(X, y, tol=1e-5, **options).coef.block_until_ready()
    print(json.dumps({"size": size, "peak": peak() - idle, "seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    _live_long() if sys.argv[1] == "long life" else _measure(sys.argv[1])
