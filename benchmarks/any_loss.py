"""`minimize` against L-BFGS-B on split variables and jaxopt's `ProximalGradient`, at one residual."""

import contextlib
import importlib.util
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import mistjax as mj
from benchmarks.losses import HELD_OUT, TUNED, Case
from benchmarks.tables import show, summarize, times
from benchmarks.transforms import clock

_TARGET = 1e-6  # of the largest gradient at the start
_TINY_STEP = 1e-7  # for which the gradient mapping is the least subgradient
_MOST_STEPS = 20_000  # of a peer, whose figure is then a lower bound

Judge = Callable[[Array], Array]


def report(seed: int, only: Sequence[str] | None) -> None:
    savings, speedups = [], []

    def rows() -> Iterator[list[object]]:
        for name, make in (TUNED | HELD_OUT).items():
            if only and not name.startswith(tuple(only)):
                continue
            case = make(np.random.default_rng(seed))
            is_solved = _judge(case)
            tol, first, seconds = _ours(case, is_solved)
            counts = ["", ""]
            if case.levels is not None:
                ours, theirs = _our_gradients(case, tol), _by_lbfgsb(case, is_solved)
                savings.append(theirs / ours)
                counts = [f"{ours:,}", ">" * (theirs >= _MOST_STEPS) + f"{theirs:,}"]
            peer, is_bound = _by_jaxopt(case, is_solved)
            speedups.append(peer / seconds)
            ratio = ">" * is_bound + times(peer / seconds)
            yield [name, *counts, f"{1e3 * seconds:.3g}", ratio, f"{first:.1f}"]

    header = "", "gradients", "L-BFGS-B's", "ms", "jaxopt", "first call, s"
    with warnings.catch_warnings(action="ignore"):
        show("Any loss", header, rows())
    summarize("L-BFGS-B's gradients over ours", savings)
    summarize("jaxopt's time over ours", speedups)


def _judge(case: Case) -> Judge:
    gradient = jax.grad(case.loss)
    goal = _TARGET * jnp.abs(jax.jit(gradient)(case.start, *case.args)).max()

    @jax.jit
    def is_solved(x: Array) -> Array:
        moved = case.prox(x - _TINY_STEP * gradient(x, *case.args), _TINY_STEP)
        return jnp.abs(moved - x).max() <= goal * _TINY_STEP

    return is_solved


def _ours(case: Case, is_solved: Judge) -> tuple[float, float, float]:
    """The loosest `tol` that is enough, in halvings; and the seconds of a first call and a later."""

    @jax.jit
    def solve(args: Any, tol: float) -> Array:
        return mj.minimize(case.loss, case.start, args=args, tol=tol, **case.options).params

    args, began = jax.device_put(case.args), time.perf_counter()
    solve(args, _TARGET).block_until_ready()
    first = time.perf_counter() - began
    tol = next(tol for tol in _TARGET / 2.0 ** np.arange(20) if is_solved(solve(args, float(tol))))
    return tol, first, clock(solve, args, float(tol))


def _our_gradients(case: Case, tol: float) -> int:
    """All of them, with the null model's and those that measure the scales."""
    calls = []

    def counted(*args: Any) -> Array:
        jax.debug.callback(lambda: calls.append(None))
        return case.loss(*args)

    mj.minimize(counted, case.start, args=case.args, tol=tol, **case.options)
    jax.effects_barrier()
    return len(calls)


def _by_lbfgsb(case: Case, is_solved: Judge) -> int:
    """Its gradients, up to the first point that is solved."""
    both, count = jax.jit(jax.value_and_grad(case.loss)), 0
    signs = np.array([[1]] if case.is_nonnegative else [[1], [-1]])
    levels = case.levels.ravel()

    def of_parts(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal count
        parts, count = flat.reshape(len(signs), -1), count + 1
        x = (signs * parts).sum(axis=0).reshape(case.start.shape)
        if count >= _MOST_STEPS or is_solved(x):
            raise StopIteration
        value, gradient = map(np.asarray, both(x, *case.args))
        if not np.isfinite(value):  # a large value makes its line search step back
            return 1e10, np.zeros_like(flat)
        return value + (parts @ levels).sum(), (signs * gradient.ravel() + levels).ravel()

    start = np.maximum(signs * case.start.ravel(), 0).ravel()
    options = {"ftol": 0, "gtol": 0, "maxiter": _MOST_STEPS, "maxfun": _MOST_STEPS}
    settings = {"jac": True, "method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(0, np.inf)}
    with contextlib.suppress(StopIteration):
        while True:  # it starts again where its line search gives up
            start = scipy.optimize.minimize(of_parts, start, options=options, **settings).x
    return count


def _by_jaxopt(case: Case, is_solved: Judge) -> tuple[float, bool]:
    """Its seconds for just the steps that it needs, and whether it ran out of them. NaN if it fails."""
    if importlib.util.find_spec("jaxopt") is None:
        return math.nan, False
    import jaxopt

    solver = jaxopt.ProximalGradient(case.loss, lambda x, _, t: case.prox(x, t))

    def run(goes_on: Callable[..., Array], args: Any) -> Any:
        first = jaxopt.OptStep(case.start, solver.init_state(case.start, None, *args))
        return jax.lax.while_loop(goes_on, lambda last: solver.update(*last, None, *args), first)

    def is_unsolved(last: Any) -> Array:
        is_sound = jnp.isfinite(last.params).all() & (last.state.iter_num < _MOST_STEPS)
        return is_sound & ~is_solved(last.params)

    args = jax.device_put(case.args)
    params, state = jax.jit(lambda args: run(is_unsolved, args))(args)
    if not np.isfinite(params).all():
        return math.nan, False
    n_steps = int(state.iter_num)
    solve = jax.jit(lambda args: run(lambda last: last.state.iter_num < n_steps, args).params)
    return clock(solve, args), n_steps >= _MOST_STEPS
