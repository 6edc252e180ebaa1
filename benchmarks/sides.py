"""The working tree and an earlier commit, as two solvers."""

import contextlib
import dataclasses
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import origin, solvers
from benchmarks.solvers import Solver


@contextlib.contextmanager
def against(commit: str, is_portable: bool) -> Iterator[tuple[Solver, Solver]]:
    """The commit, then the working tree, each with an empty cache of its own."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (source := folder / "source").mkdir()
        archive = _run("git", "-C", origin.CHECKOUT, "archive", "--end-of-options", commit)
        _run("tar", "-x", "-C", source, given=archive)
        theirs, ours = (
            with_cache(dataclasses.replace(solvers.ours(), name=label), folder / cache)
            for label, cache in ((commit, "their cache"), ("working tree", "our cache"))
        )
        theirs.environment |= _install(source, folder / "theirs")
        if is_portable:
            ours.environment["MISTJAX_KERNEL"] = "0"
        try:
            _start(theirs)
            _start(ours)
            if ours.about.get("kernel", "") is None and not is_portable:
                ours.environment |= _install(origin.CHECKOUT, folder / "ours")
                _start(ours)
            for side in (theirs, ours):
                kernel = f", kernel: {side.about['kernel']}" if "kernel" in side.about else ""
                print(f"- {side.name}: mistjax {side.version} from {side.about['file']}{kernel}")
            yield theirs, ours
        finally:
            theirs.stop()
            ours.stop()


def with_cache(side: Solver, folder: Path) -> Solver:
    """A copy whose process has not started."""
    environment = side.environment | {
        "MISTJAX_CACHE_DIR": str(folder),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    return dataclasses.replace(side, environment=environment, process=None)


def _install(source: Path, target: Path) -> dict[str, str]:
    _run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source)
    return {origin.VARIABLE: str(target)}


def _start(side: Solver) -> None:
    if not side.start():
        raise SystemExit(f"The worker for {side.name} could not import its own mistjax.")


def _run(*command: object, given: bytes | None = None) -> bytes:
    words = list(map(str, command))
    done = subprocess.run(words, input=given, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(f"`{' '.join(words)}` failed:\n{done.stderr.decode()}")
    return done.stdout
