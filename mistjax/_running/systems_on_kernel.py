"""A derivative's linear systems on the kernel, which solves them in float64 by a factor."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mistjax._derivatives.linear import SLACK, Systems
from mistjax._inputs.regression import Regression
from mistjax._jax.batching import batch_any
from mistjax._jax.lowering import choose_when_lowered
from mistjax._jax.members import Batch
from mistjax._kernel.sessions import TracedSession
from mistjax._problem.problem import DataLoss
from mistjax._problem.stopping import default_tol
from mistjax._running import opening

_Arguments = tuple[Regression, Systems]


def solve(regression: Regression, anywhere: Callable[[Systems], Array], systems: Systems) -> Array:
    """As `anywhere(systems)`, which runs where the program turns out not to be for one CPU."""

    def in_jax(arguments: _Arguments) -> Array:
        return anywhere(arguments[1])

    def on_one_cpu(arguments: _Arguments, batches: Sequence[Batch]) -> Array:
        return opening.for_each_member(_solve, arguments, batches)[1]

    shape = jax.ShapeDtypeStruct(systems.right.shape, systems.right.dtype)
    return choose_when_lowered(on_one_cpu, in_jax, shape, (regression, systems))


def _solve(session: TracedSession, _: Any, arguments: _Arguments, n_fits: int) -> Array:
    regression, systems = arguments
    loss, regularizer = systems.problem.data_loss, systems.problem.blockwise
    shape, groups = systems.coef.shape, regularizer.groups
    penalty = regularizer.hessian(systems.coef, systems.lams, jnp.bool_(False))
    by_lane = {
        "support": systems.support,
        "right": systems.right,
        "coef": None if loss.is_quadratic else systems.coef,
        "diagonal": penalty.diagonal + systems.spring,
        "direction": penalty.direction,
        "bend": penalty.bend,
    }
    arrays = {
        **jax.tree.map(lambda x: jnp.moveaxis(jnp.broadcast_to(x, shape), -1, 0), by_lane),
        "leader": groups and groups.leader,
        "tol": systems.tol,
        "slack": np.asarray(SLACK * default_tol(regression.dtype), regression.dtype),
    }
    sizes = {"n_lams": shape[2], "n_classes": shape[1]}
    settings = {
        "n_fits": n_fits,
        "is_narrow": regression.dtype == np.float32,
        "is_rowwise": loss.likelihood.is_rowwise,
        "selects_rows": groups is not None and groups.across_classes,
    }
    session.call("systems", arrays, sizes | settings)
    rows = {"n_classes": shape[1], "n_rows": regression.n_rows}
    if loss.is_quadratic:
        weights = jnp.broadcast_to(loss.likelihood.weights, tuple(rows.values()))
        session.call("solve", {"X": session.X, "curvature": weights})
    else:
        loss = loss._replace(likelihood=loss.likelihood.serial())
        session.repeat(shape[2], lambda own: _solve_next(own, loss, rows))
    sizes["n_features"] = regression.n_features
    found = session.call("solutions", results=session.shapes("solutions", "x", **sizes))
    return jnp.moveaxis(found["x"], 0, -1)


def _solve_next(session: TracedSession, loss: DataLoss, rows: dict[str, int]) -> None:
    """The kernel has η as (classes, rows)."""
    X, likelihood = {"X": session.X}, loss.likelihood
    eta = session.call("predict", X, results=session.shapes("predict", "eta", **rows))["eta"]
    eta = jnp.asarray(eta).T[..., None] + loss.offset
    if likelihood.is_rowwise:
        by_row = {
            "curvature": likelihood.hessian_diagonal(eta),
            "coupling": likelihood.coupling(eta),
        }
        session.call("solve", X | jax.tree.map(lambda x: x[..., 0].T, by_row))
        return
    guide, hessian = likelihood.guide_and_hessian(eta)
    shapes = session.shapes("solve", "goes_on", "move", **rows)

    def answer(state: tuple[Any, dict[str, Any]]) -> tuple[Any, dict[str, Any]]:
        own, image = session.at(state[0]), hessian(state[1]["move"].T[..., None])[..., 0].T
        asked = own.call("solve", X | {"image": image}, results=shapes)
        return own.handle, asked

    asked: Any = session.call("solve", X | {"curvature": guide[..., 0].T}, results=shapes)
    last = lax.while_loop(lambda x: batch_any(x[1]["goes_on"]), answer, (session.handle, asked))
    session.handle = session.after = last[0]
