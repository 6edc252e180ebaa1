"""The bridge from the oracle's names and data to the library's."""

import contextlib
import json
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import mistjax as mj

PENALTIES = ("lasso", "scad", "mcp", "geman", "log", "exponential")
_CUSTOM = {
    "breslow": mj.Cox(ties="breslow"),
    "log_cosh": lambda eta, y: jnp.log(jnp.cosh(y - eta)),
    "exponential": lambda r, lam: -lam * jnp.expm1(-r),
}


def flax_nnx():
    """Flax reads JAX's internals, so for a while after each new JAX it may not import."""
    try:
        from flax import nnx
    except ImportError as error:
        if jax.__version__.startswith("0.10.") or not (error.name or "").startswith("jax."):
            raise
        pytest.skip(f"Flax does not import on JAX {jax.__version__}: {error}")
    return nnx


def named(name):
    return _CUSTOM.get(name, name)


def response(y):
    return mj.Surv(y.time, y.event, y.start, y.strata) if isinstance(y, SimpleNamespace) else y


def data(family="gaussian", **options):
    X, y = oracle.make_data(family, **options)
    return X, response(y)


class AnyPenalty(mj.Penalty):
    """The library's penalty of a given index, so that one compiled fit can try them all."""

    index: int

    def value(self, r, lam):
        return self._pick(
            [penalty.value(r, lam) for penalty in self._all()] + [named("exponential")(r, lam)]
        )

    def derivative(self, r, lam):
        return self._pick(
            [penalty.derivative(r, lam) for penalty in self._all()] + [lam * jnp.exp(-r)]
        )

    def _all(self):
        return mj.Lasso(), mj.SCAD(), mj.MCP(), mj.Geman(), mj.Log()

    def _pick(self, values):
        return jax.lax.select_n(self.index.astype(jnp.int32), *jnp.broadcast_arrays(*values))


def close(actual, expected, tol=1e-6):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=tol, atol=tol)


@contextlib.contextmanager
def count_compilations():
    events = []

    def listen(event, duration, fun_name="", **_):
        # A Cholesky factor is lowered once in a process, to bind LAPACK, and never compiled.
        if event.endswith("jaxpr_to_mlir_module_duration") and "cholesky" not in fun_name:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


MINOR_FAMILIES = ("huber", "gamma", "tweedie", "negative_binomial", "probit")


def slow_but(quick, cases):
    """Parameters for a test that compiles anew for each case: only `quick` run by default."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    marks = [() if case in quick else pytest.mark.slow for case in cases]
    return [pytest.param(*row, marks=mark) for row, mark in zip(rows, marks, strict=True)]


class AnyFamily(mj.Family):
    """As `AnyPenalty`, for the families that differ in their loss alone."""

    index: int

    def loss(self, eta, y):
        families = mj.Huber(), mj.Gamma(), mj.Tweedie(), mj.NegativeBinomial(), mj.Probit()
        return jax.lax.switch(self.index, [family.loss for family in families], eta, y)


def sharing_code(name):
    return (
        AnyFamily(np.int32(MINOR_FAMILIES.index(name))) if name in MINOR_FAMILIES else named(name)
    )


def r_answers():
    """R's answers and the data that it simulated; see data/make_r_answers.R."""

    def convert(entries):
        return {
            key: np.array(value) if isinstance(value, list) else value
            for key, value in entries.items()
        }

    return json.loads(
        (Path(__file__).parent / "data" / "r_answers.json").read_text(), object_hook=convert
    )
