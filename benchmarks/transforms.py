"""Gradients, batches, and the products that no solver can avoid. These run in this process."""

import importlib.util
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mistjax as mj
from benchmarks import residual, workloads
from benchmarks.race import TARGET, Race, milliseconds
from benchmarks.tables import show, times
from benchmarks.workloads import Workload


def clock(function: Callable[..., Any], *args: Any) -> float:
    """The median time after a warm-up."""
    jax.block_until_ready(function(*args))
    seconds: list[float] = []
    while len(seconds) < 25 and sum(seconds) < 1:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def gradients(works: Iterable[Workload]) -> None:
    def rows() -> Iterator[list[object]]:
        for work in (work.at_mid_path() for work in works):

            def size(lam: float, X: jax.Array, work: Workload = work) -> jax.Array:
                return (mj.fit(X, work.y, lam, family=work.family, tol=TARGET).coef ** 2).sum()

            arguments = work.lams[0], jnp.asarray(work.X)
            fit, both = (clock(jax.jit(f), *arguments) for f in (size, jax.value_and_grad(size)))
            peer = _jaxopt_seconds(work) if importlib.util.find_spec("jaxopt") else np.nan
            cells = milliseconds(fit), milliseconds(both), times(both / fit)
            yield [
                work.name,
                *cells,
                milliseconds(peer) if peer > 0 else "missing",
                times(peer / both),
            ]

    header = ["", "fit", "value and gradient", "over the fit", "jaxopt", "jaxopt over mistjax"]
    show("The gradient of ‖coef‖² in λ at the middle λ, under jit, ms", header, rows())


def _jaxopt_seconds(work: Workload) -> float:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    def loss(params: tuple[jax.Array, jax.Array], X: jax.Array) -> jax.Array:
        eta = X @ params[0] + params[1]
        return jnp.mean(
            (work.y - eta) ** 2 / 2
            if work.family == "gaussian"
            else jax.nn.softplus(eta) - work.y * eta
        )

    def prox(params: tuple[jax.Array, jax.Array], lam: float, scaling: float = 1.0) -> Any:
        return jaxopt.prox.prox_lasso(params[0], lam, scaling), params[1]

    def size(lam: float, X: jax.Array, tol: float) -> tuple[jax.Array, Any]:
        solver = jaxopt.ProximalGradient(loss, prox, maxiter=100_000, tol=tol)
        params = solver.run((jnp.zeros(X.shape[1]), jnp.zeros(())), lam, X).params
        return (params[0] ** 2).sum(), params

    both, X = jax.jit(jax.value_and_grad(size, has_aux=True)), jnp.asarray(work.X)
    for tol in work.lam_max * 10.0 ** -np.arange(3, 10):
        (_, (coef, intercept)), _ = jax.device_get(both(work.lams[0], X, tol))
        if residual.worst_residual(work, coef[None], intercept[None]) <= TARGET:
            return clock(both, work.lams[0], X, tol)
    return np.nan


def responses() -> None:
    from sklearn.linear_model import Lasso

    X, _ = workloads.regression("gaussian", 500, 200, 10, 1.0)
    X, random = (X - X.mean(axis=0)) / X.std(axis=0), np.random.default_rng(0)
    Y = (
        random.normal(size=(1000, 200)) * (random.random((1000, 200)) < 0.05)
    ) @ X.T + random.normal(size=(1000, 500))
    Y, lam = Y - Y.mean(axis=1, keepdims=True), 0.1

    def worst(coefs: np.ndarray) -> float:
        gradient = (coefs @ X.T - Y) @ X / 500
        excess = np.where(
            coefs != 0, np.abs(gradient + lam * np.sign(coefs)), np.abs(gradient) - lam
        )
        return (excess.max(axis=1) / np.abs(Y @ X / 500).max(axis=1)).max()

    batched = jax.jit(jax.vmap(lambda X, y, tol: mj.fit(X, y, lam, tol=tol).coef, (None, 0, None)))
    fits = {
        "mistjax": lambda tol: np.asarray(batched(X, Y, tol)),
        "scikit-learn": lambda tol: Lasso(lam, precompute=True, tol=tol).fit(X, Y.T).coef_,
    }
    tols = 10.0 ** -np.arange(3, 12)
    ours, theirs = (
        clock(fit, next(tol for tol in tols if worst(fit(tol)) <= TARGET)) for fit in fits.values()
    )
    show(
        "1,000 responses on one 500 × 200 X, ms",
        [*fits, "ratio"],
        [[*map(milliseconds, (ours, theirs)), times(theirs / ours)]],
    )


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
