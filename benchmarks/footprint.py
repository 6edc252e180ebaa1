"""Start-up time, and the memory of a long-lived process."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.tables import show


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
                    overhead(
                        us, solvers.write_job(work.at_mid_path(), folder) | {"transform": "grad"}
                    ),
                ]

    header = ["", "cache empty", "cache warm", "under your own `jit`", "a fit's gradient"]
    show("The first call in a fresh process, s beyond the run itself", header, rows())
    script = "import time, jax; start = time.perf_counter(); import mistjax; print(time.perf_counter() - start)"
    as_installed = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # pip compiles the bytecode
    command = [sys.executable, "-c", script]
    seconds = min(float(subprocess.check_output(command, env=as_installed)) for _ in range(3))
    print(f"\n`import mistjax` takes {seconds:.2f} s beyond `import jax`.")


def long_life() -> None:
    found = json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.footprint"]))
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


if __name__ == "__main__":
    _live_long()
