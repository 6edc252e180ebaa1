"""Penalty matrices against CVXPY with Clarabel, and SLOPE against sortedl1 and skglm.

Each solver runs at its loosest tolerance, by factors of ten, whose coefficients are accurate enough.
"""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.stats

import mistjax as mj
from benchmarks.race import milliseconds
from benchmarks.tables import show, summarize, times

_N_LAMS = 50
_TARGET = 1e-3  # of the largest coefficient at each λ
_EXACT = 1e-11  # the `tol` of the reference. If that were wrong, no peer would reach it
_TOLERANCES = [10.0**-k for k in range(2, 13)]
_LONGEST = 60  # seconds, after which a peer is followed no further

Solve = Callable[[float], np.ndarray]  # from a tolerance to the coefficients at each λ


class Problem(NamedTuple):
    X: Any
    y: np.ndarray
    options: dict[str, Any]
    penalty: Callable[[Any, Any], tuple[Any, list[Any]]]  # in CVXPY, with its constraints


def _fused(random: np.random.Generator) -> Problem:
    X, coef = random.normal(size=(300, 500)), np.zeros(500)
    coef[50:90], coef[200:260], coef[400:420] = 0.4, -0.3, 0.5
    y, D = 1.0 * (X @ coef + random.logistic(size=300) > 0), mj.differences(500)
    options = {"family": "binomial", "penalty_matrix": D}
    return Problem(X, y, options, lambda cp, coef: (cp.norm1(D @ coef), []))


def _zero_sum(random: np.random.Generator) -> Problem:
    counts = np.exp(random.normal(size=(200, 500)))
    X = np.log(counts / counts.sum(axis=1, keepdims=True))
    y = X[:, :6] @ [1, -0.8, 0.6, -1.5, -0.5, 1.2] + random.normal(size=200)
    D = scipy.sparse.vstack([scipy.sparse.eye_array(500), np.ones((1, 500))])
    options = {"penalty_matrix": D, "penalty_weights": np.append(np.ones(500), np.inf)}
    return Problem(X, y, options, lambda cp, coef: (cp.norm1(coef), [cp.sum(coef) == 0]))


def _overlapping(random: np.random.Generator) -> Problem:
    members = 7 * np.arange(70)[:, None] + np.arange(10)
    X = random.normal(size=(200, members.max() + 1))
    y = X[:, :30] @ random.normal(size=30) + random.normal(size=200)
    D = scipy.sparse.eye_array(X.shape[1], format="csr")[members.ravel()]

    def penalty(cp: Any, coef: Any) -> tuple[Any, list[Any]]:
        return 10**0.5 * cp.sum(cp.norm(cp.reshape(D @ coef, members.shape, "C"), axis=1)), []

    return Problem(X, y, {"penalty_matrix": D, "groups": np.arange(700) // 10}, penalty)


def _trend(random: np.random.Generator) -> Problem:
    trend = np.interp(np.linspace(0, 1, 1000), [0, 0.2, 0.45, 0.7, 1], [0, 2, -1, 1.5, 0.5])
    y, D = trend + 0.5 * random.normal(size=1000), mj.differences(1000, 2)
    options = {"penalty_matrix": D, "fit_intercept": False}
    X = scipy.sparse.eye_array(1000, format="csr")
    return Problem(X, y, options, lambda cp, coef: (cp.norm1(D @ coef), []))


_PROBLEMS = {
    "fused logistic regression": _fused,
    "zero-sum lasso": _zero_sum,
    "overlapping groups": _overlapping,
    "linear trend filtering": _trend,
}


def matrices(seed: int) -> None:
    ratios = []

    def rows() -> Iterator[list[object]]:
        for name, make in _PROBLEMS.items():
            problem = make(np.random.default_rng(seed))
            lams, first, exact, ours = _ours(problem.X, problem.y, problem.options)
            peer = _seconds(_by_cvxpy(problem, lams), exact, _TOLERANCES[2:])
            ratios.append(peer / ours)
            size = " × ".join(f"{x:,}" for x in problem.X.shape)
            yield [name, size, milliseconds(ours), _versus(peer, ours), f"{first:.1f}"]

    header = "", "n × p", "ms", "CVXPY with Clarabel", "first call, s"
    show(f"A path of {_N_LAMS} λ with a penalty matrix", header, rows())
    summarize("CVXPY's time over ours", ratios)


def images(seed: int) -> None:
    def rows() -> Iterator[list[object]]:
        for side in (64, 128, 256):
            down, across = np.indices((side, side)) / side
            disc = np.hypot(down - 0.4, across - 0.4) < 0.26
            image = disc + 0.5 * ((down > 0.6) & (across > 0.3)) + 0.3 * across
            noisy = image + 0.2 * np.random.default_rng(seed).normal(size=image.shape)

            @jax.jit
            def denoise(noisy: jax.Array) -> mj.Minimum:
                D = mj.differences(noisy.shape)
                return mj.minimize(
                    lambda x: jnp.sum((x - noisy) ** 2) / 2, noisy, 0.15, penalty_matrix=D
                )

            compiling, program = _timed(lambda x: denoise.lower(x).compile(), noisy)
            seconds, found = min((_timed(program, noisy) for _ in range(3)), key=lambda x: x[0])
            assert found.converged
            memory = program.memory_analysis().temp_size_in_bytes
            each = f"{1e6 * seconds / side**2:.0f}", f"{memory / side**2:,.0f}"
            yield [
                f"{side} × {side}",
                milliseconds(seconds),
                *each,
                int(found.n_iter),
                f"{compiling + seconds:.1f}",
            ]

    header = "", "ms", "µs for each pixel", "bytes for each pixel", "Newton steps", "first call, s"
    show("Total variation", header, rows())


def slope(seed: int) -> None:
    def rows() -> Iterator[list[object]]:
        for family, n, p in (
            ("gaussian", 200, 2000),
            ("gaussian", 500, 10_000),
            ("gaussian", 2000, 200),
            ("binomial", 200, 2000),
        ):
            random = np.random.default_rng(seed)
            X = random.normal(size=(n, p))
            X += 0.6 * np.roll(X, 1, axis=1)
            X = (X - X.mean(axis=0)) / X.std(axis=0)
            y = X[:, random.choice(p, 20, replace=False)] @ random.normal(size=20)
            y += 1.5 * random.normal(size=n)
            y = y - y.mean() if family == "gaussian" else 1.0 * (y > 0)
            lams, first, exact, ours = _ours(X, y, {"family": family, "penalty": mj.SLOPE()})
            weights = scipy.stats.norm.ppf(1 - 0.1 * np.arange(1, p + 1) / (2 * p))
            job = np.asfortranarray(X), y, family, weights, lams
            peers = [_versus(_seconds(_by_sortedl1(*job), exact), ours), "–"]
            if family == "gaussian":  # its FISTA fits no intercept
                peers[1] = _versus(_seconds(_by_skglm(*job), exact), ours)
            yield [f"{family}, {n:,} × {p:,}", milliseconds(ours), *peers, f"{first:.1f}"]

    show(f"A SLOPE path of {_N_LAMS} λ", ("", "ms", "sortedl1", "skglm", "first call, s"), rows())


def _ours(X: Any, y: Any, options: dict[str, Any]) -> tuple[np.ndarray, float, np.ndarray, float]:
    """The default grid, the first call's seconds, the reference, and the seconds at the default.

    The default is no looser than it needs to be, and it includes the search for λmax.
    """

    def solve(tol: float | None) -> mj.Fit:
        return mj.fit_path(X, y, n_lams=_N_LAMS, tol=tol, **options)

    with mock.patch.dict(os.environ, MISTJAX_CACHE_DIR=""):
        first, path = _timed(solve, None)
    with warnings.catch_warnings(action="ignore"):
        exact = np.asarray(solve(_EXACT).coef)
    seconds = _seconds(lambda tol: np.asarray(solve(tol).coef), exact, [None, *_TOLERANCES[5:]])
    return np.asarray(path.lam), first, exact, seconds


def _seconds(solve: Solve, exact: np.ndarray, tolerances: Any = _TOLERANCES) -> float:
    """At the first tolerance that is enough. If the time runs out, minus that of the last try."""
    for tol in tolerances:
        with warnings.catch_warnings(action="ignore"):
            seconds, coef = _timed(solve, tol)
            errors = np.abs(coef - exact).max(axis=1)[1:] / np.abs(exact).max(axis=1)[1:]
            if errors.max() <= _TARGET:
                return min([seconds, *(_timed(solve, tol)[0] for _ in range(3 * (seconds < 5)))])
        if seconds > _LONGEST:
            return -seconds
    return math.nan


def _versus(peer: float, ours: float) -> str:
    return ">" * (peer < 0) + times(abs(peer) / ours)


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(argument))
    return time.perf_counter() - began, result


def _by_cvxpy(problem: Problem, lams: np.ndarray) -> Solve:
    """Compiled once, with λ as a parameter."""
    import cvxpy as cp

    X, y, options, _ = problem
    coef, lam = cp.Variable(X.shape[1]), cp.Parameter(nonneg=True, value=lams[0])
    eta = X @ coef + (cp.Variable() if options.get("fit_intercept", True) else 0)
    loss = cp.sum_squares(y - eta) / 2
    if options.get("family") == "binomial":
        loss = cp.sum(cp.logistic(eta) - cp.multiply(y, eta))
    penalty, constraints = problem.penalty(cp, coef)
    stated = cp.Problem(cp.Minimize(loss / len(y) + lam * penalty), constraints)
    stated.solve(solver="CLARABEL")

    def at(value: float, tol: float) -> np.ndarray:
        lam.value = value
        stated.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return coef.value

    return lambda tol: np.array([at(value, tol) for value in lams])


def _by_sortedl1(X: Any, y: Any, family: str, weights: Any, lams: Any) -> Solve:
    from sortedl1 import Slope

    loss = {"gaussian": "quadratic", "binomial": "logistic"}[family]
    return lambda tol: np.asarray(Slope(weights, loss=loss, tol=tol).path(X, y, lams).coefs)[:, 0].T


def _by_skglm(X: Any, y: Any, family: str, weights: Any, lams: Any) -> Solve:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    def solve(tol: float, lams: Any = lams) -> np.ndarray:
        solver = solvers.FISTA(max_iter=100_000, tol=tol, opt_strategy="fixpoint")
        solver.warm_start = True
        model = GeneralizedLinearEstimator(datafits.Quadratic(), solver=solver)
        coef, began = np.full((len(lams), X.shape[1]), np.nan), time.perf_counter()
        for i, lam in enumerate(lams):
            if time.perf_counter() - began <= _LONGEST:
                coef[i] = model.set_params(penalty=penalties.SLOPE(lam * weights)).fit(X, y).coef_
        return coef

    solve(0.1, lams[:2])  # it compiles
    return solve
