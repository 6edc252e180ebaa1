"""Gradients, batches, and the products that no solver can avoid. These run in this process."""

import importlib.util
import math
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mistjax as mj
from benchmarks import race, residual, workloads
from benchmarks.race import TARGET, Race, milliseconds
from benchmarks.solvers import Solver, write_job
from benchmarks.tables import show, times
from benchmarks.workloads import Workload

_Terms = tuple[Any, Any]  # coefficients and an intercept
_N_RESPONSES = 64


def clock(function: Callable[..., Any], *args: Any) -> float:
    """The median time after a warm-up."""
    jax.block_until_ready(function(*args))
    seconds: list[float] = []
    while len(seconds) < 25 and sum(seconds) < 1:
        seconds.append(seconds_of(function, *args))
    return statistics.median(seconds)


def seconds_of(function: Callable[..., Any], *args: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def gradients(works: Iterable[Workload]) -> None:
    """Of Σ‖coef‖² in each λ: for the middle one alone, and for a path of every tenth."""

    def row(name: str, work: Workload) -> list[object]:
        def size(lams: jax.Array, X: jax.Array) -> jax.Array:
            return (mj.fit_path(X, work.y, lams, family=work.family, tol=TARGET).coef ** 2).sum()

        def size_by_jaxopt(lams: jax.Array, X: jax.Array, tol: float) -> tuple[jax.Array, _Terms]:
            def step(start: _Terms, lam: jax.Array) -> tuple[_Terms, _Terms]:
                terms = _by_jaxopt(work.family, X, work.y, lam, tol, start)
                return jax.lax.stop_gradient(terms), terms

            terms = jax.lax.scan(step, _zeros(X), lams)[1]
            return (terms[0] ** 2).sum(), terms

        arguments = work.lams, jnp.asarray(work.X)
        fit, both = (clock(jax.jit(f), *arguments) for f in (size, jax.value_and_grad(size)))
        by_jaxopt = jax.jit(jax.grad(size_by_jaxopt, has_aux=True))
        peer = _jaxopt_seconds(
            lambda tol: by_jaxopt(*arguments, tol * work.lam_max),
            lambda found: residual.worst_residual(work, *found[1]),
        )
        return [name, *map(milliseconds, (fit, both, peer)), f"**{times(peer / both)}**"]

    def rows() -> Iterator[list[object]]:
        for work in works:
            yield row(f"{work.name}, one λ", work.at_mid_path())
            if len(work.y) >= work.X.shape[1]:  # on a wide path jaxopt takes many minutes
                yield row(f"{work.name}, 10 λ", work.replace(lams=work.lams[9::10]))

    header = ["", "fit", "with its gradient", "jaxopt", "ratio"]
    show("The gradient of ‖coef‖² in λ, under jit, ms", header, rows())


def responses(seed: int, peers: Sequence[Solver]) -> None:
    """One λ for many responses on one X: `vmap` against jaxopt's, and against a loop of calls."""

    def row(family: str, n: int, p: int) -> list[object]:
        X, _ = workloads.regression(family, n, p, 10, 1.0, seed=seed)
        random = np.random.default_rng(seed)
        signals = random.normal(size=(_N_RESPONSES, p)) * (random.random((_N_RESPONSES, p)) < 0.05)
        Y = np.array(
            [workloads.draw(random, family, X @ coef + 1e-3 * X[:, 0], 3) for coef in signals]
        )
        works = [workloads.path(family, X, y, family, 0.01) for y in Y]
        lam, X = np.median([work.lam_max for work in works]) / 10, jnp.asarray(works[0].X)
        works = [work.replace(lams=lam[None]) for work in works]

        def worst(found: _Terms) -> float:
            each = zip(works, *found, strict=True)
            return max(residual.worst_residual(w, coef[None], b[None]) for w, coef, b in each)

        def fit(X: jax.Array, y: jax.Array) -> _Terms:
            result = mj.fit(X, y, lam, family=family, tol=TARGET)
            return result.coef, result.intercept

        def fit_by_jaxopt(X: jax.Array, y: jax.Array, tol: float) -> _Terms:
            return _by_jaxopt(family, X, y, lam, tol, _zeros(X))

        batched = jax.jit(jax.vmap(fit, (None, 0)))
        ours = clock(batched, X, Y) if worst(jax.device_get(batched(X, Y))) <= TARGET else math.nan
        by_jaxopt = jax.jit(jax.vmap(fit_by_jaxopt, (None, 0, None)))
        peer = _jaxopt_seconds(lambda tol: by_jaxopt(X, Y, tol * 10 * lam), worst)
        name, loop = _fastest_loop(works, peers)
        cells = milliseconds(ours), milliseconds(peer), f"{milliseconds(loop)} ({name})"
        return [f"{family}, {n:,} × {p}", *cells, f"**{times(np.fmin(peer, loop) / ours)}**"]

    header = ["", "mistjax", "jaxopt", "a loop of the fastest peer", "ratio"]
    rows = (row(*shape) for shape in (("gaussian", 500, 200), ("binomial", 1000, 100)))
    show(f"vmap over {_N_RESPONSES} responses, ms", header, rows)


def _fastest_loop(works: Sequence[Workload], peers: Sequence[Solver]) -> tuple[str, float]:
    """The first response chooses the peer and its tolerance. Only the calls are timed."""
    with tempfile.TemporaryDirectory() as folder:
        job = write_job(works[0], folder)
        able = [peer for peer in peers if peer.version and peer.solves(works[0])]
        scored = [(race.at_target(peer, works[0], job), peer) for peer in able]
        if not scored:
            return "missing", math.nan
        score, peer = min(scored, key=lambda pair: pair[0].seconds)
        return peer.name, sum(
            peer.run(write_job(work, folder), score.tol).seconds for work in works
        )


def _zeros(X: jax.Array) -> _Terms:
    return jnp.zeros(X.shape[1]), jnp.zeros(())


def _by_jaxopt(family: str, X: Any, y: Any, lam: Any, tol: float, start: _Terms) -> _Terms:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    def loss(terms: _Terms, X: jax.Array, y: jax.Array) -> jax.Array:
        eta = X @ terms[0] + terms[1]
        losses = (y - eta) ** 2 / 2 if family == "gaussian" else jax.nn.softplus(eta) - y * eta
        return losses.mean()

    def prox(terms: _Terms, lam: float, scaling: float = 1.0) -> _Terms:
        return jaxopt.prox.prox_lasso(terms[0], lam, scaling), terms[1]

    return (
        jaxopt.ProximalGradient(loss, prox, maxiter=100_000, tol=tol).run(start, lam, X, y).params
    )


def _jaxopt_seconds(solve: Callable[[float], Any], judge: Callable[[Any], float]) -> float:
    """At its loosest tolerance that reaches the target; NaN if none does, or it is missing."""
    if importlib.util.find_spec("jaxopt"):
        for tol in 10.0 ** -np.arange(4, 10):
            if judge(jax.device_get(solve(tol))) <= TARGET:
                return clock(solve, tol)
    return math.nan


def floors(races: Iterable[Race]) -> None:
    """XᵀX for tall least squares, else one product of X with all the residuals, by NumPy's BLAS."""

    def rows() -> Iterator[list[object]]:
        for result in races:
            X, residuals = result.work.X, np.ones((len(result.work.lams), len(result.work.y)))
            by_gram = result.work.family == "gaussian" and X.shape[0] >= X.shape[1]
            floor = clock(np.matmul, X.T if by_gram else residuals, X)
            kind = "XᵀX" if by_gram else "XᵀR"
            yield [
                result.work.name,
                result.ours,
                kind,
                f"{1e3 * floor:.3g}",
                times(result.ours.seconds / floor),
            ]

    show(
        "Distance from the limit, ms",
        ["", "mistjax", "product", "its time", "mistjax over it"],
        rows(),
    )
