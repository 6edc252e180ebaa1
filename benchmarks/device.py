"""A report on an accelerator: its answers by the NumPy judge, and its times beside the CPU's."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import mistjax as mj
from benchmarks import residual, workloads
from benchmarks.race import milliseconds
from benchmarks.tables import show, times
from benchmarks.transforms import clock, seconds_of
from benchmarks.workloads import Workload

# The residual over λmax that a default fit promises, with room for the rounding of its inputs;
# and the relative error of a gradient.
_RESIDUAL = {"float32": 2e-4, "float64": 2e-6}
_GRADIENT = {"float32": 1e-2, "float64": 1e-4}
_N_RESPONSES = 256


class Task(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[np.ndarray, ...]
    error_of: Callable[[Any], float]
    allowed: dict[str, float] = _RESIDUAL


def _path(work: Workload, batch_size: int | None = None) -> Task:
    def solve(X: Any, y: Any, lams: Any) -> Any:
        is_cox = work.family == "cox"
        family = mj.Cox("breslow") if is_cox else work.family
        groups = np.arange(X.shape[1]) // work.group_size if work.group_size > 1 else None
        options: Any = {"family": family, "penalty": work.penalty, "groups": groups}
        path = mj.fit_path(
            X, mj.Surv(*y.T) if is_cox else y, lams, batch_size=batch_size, **options
        )
        return path.coef, path.intercept

    name = f"a path: {work.name}" + (f", `batch_size={batch_size}`" if batch_size else "")
    return Task(
        name, solve, (work.X, work.y, work.lams), lambda x: residual.worst_residual(work, *x)
    )


def _layers(seed: int) -> Iterator[Task]:
    work = workloads.load("small", seed).at_mid_path()
    X, lam = work.X, float(work.lams[0])
    Y = work.y + np.random.default_rng(seed).normal(size=(_N_RESPONSES, len(X)))

    def solve(X: Any, Y: Any) -> Any:
        fits = jax.vmap(lambda y: mj.fit(X, y, lam))(Y)
        return fits.coef, fits.intercept

    def worst(found: Any) -> float:
        each = zip(Y, *found, strict=True)
        return max(residual.worst_residual(work.replace(y=y), a[None], b[None]) for y, a, b in each)

    def total(X: Any, Y: Any) -> Any:
        coef = solve(X, Y)[0]
        return coef.sum(), coef

    def from_closed_form(found: Any) -> float:
        exact = np.array([np.linalg.pinv(X[:, coef != 0]).sum(axis=0) for coef in found[1]])
        return float(np.abs(found[0] - exact).max() / np.abs(exact).max())

    def by_minimize(X: Any, y: Any) -> Any:
        coef = mj.minimize(lambda w: ((X @ w - y + y.mean()) ** 2).mean() / 2, 0 * X[0], lam).params
        return coef[None], y.mean()[None]

    yield Task(f"`vmap` over {_N_RESPONSES} responses", solve, (X, Y), worst)
    yield Task(
        "their gradient", jax.grad(total, 1, has_aux=True), (X, Y), from_closed_form, _GRADIENT
    )
    yield Task("`minimize`", by_minimize, (X, work.y), lambda x: residual.worst_residual(work, *x))


def _tasks(seed: int) -> Iterator[Task]:
    wide, tall = (workloads.load(name, seed) for name in ("wide", "talllogit"))
    X, y = workloads.regression("cox", 2000, 100, 10, 0.3, seed=seed)
    yield from (_path(wide), _path(wide, 32), _path(tall), _path(workloads.load("group", seed)))
    yield _path(workloads.load("poisson", seed).replace(name="poisson, MCP", penalty="mcp"))
    yield _path(workloads.path("Cox", X, y, "cox", 0.01))
    yield from _layers(seed)


def _run(task: Task, device: jax.Device, dtype: str, uses_kernel: bool) -> tuple[float, ...]:
    """The error, the first call's time and a later one's."""
    environment = {} if uses_kernel else {"MISTJAX_KERNEL": "0"}
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_device(device),
        mock.patch.dict(os.environ, environment),
    ):
        arguments = jax.device_put([x.astype(dtype) for x in task.arguments], device)
        job = functools.partial(jax.jit(lambda *x: task.function(*x)), *arguments)
        first = seconds_of(job)
        return task.error_of(jax.device_get(job())), first, clock(job)


def report(seed: int, only: list[str] | None) -> None:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    print(f"\nmistjax {mj.__version__} on {device.device_kind}; {mj.kernel_info() or 'no kernel'}.")
    if device == cpu:
        print("JAX has found no accelerator, so the portable solver on the CPU stands in for one.")
    wrong = []

    def row(task: Task, dtype: str) -> list[object]:
        error, first, seconds = _run(task, device, dtype, uses_kernel=device != cpu)
        on_cpu, is_right = _run(task, cpu, dtype, uses_kernel=True)[2], error <= task.allowed[dtype]
        wrong.extend([] if is_right else [f"{task.name} in {dtype}"])
        verdict = f"{error:.1e}" + ("" if is_right else " **wrong**")
        speed = milliseconds(seconds), milliseconds(on_cpu), times(on_cpu / seconds)
        return [task.name, dtype, verdict, f"{first:.1f}", *speed]

    tasks = (task for task in _tasks(seed) if not only or any(x in task.name for x in only))
    header = ["", "", "error", "first call, s", "ms", "the CPU's ms", "ratio"]
    show(
        "Under `jit`, at the defaults", header, (row(task, x) for task in tasks for x in _RESIDUAL)
    )
    if wrong:
        raise SystemExit(f"\nWrong answers: {'; '.join(wrong)}.")
    print("\nEvery answer is right.")
