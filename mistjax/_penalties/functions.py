"""Scalar penalties p(r; λ) that meet the paper's condition (P1)."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mistjax._jax.closure import Closure, fingerprint
from mistjax._jax.loops import fori_loop
from mistjax._jax.pytree import PyTree
from mistjax._shortcuts import forget_shortcuts
from mistjax._traits import Traits

Operand = Array | np.ndarray | float
_OF_SLOPE = ("_for_solver", "_for_kernel", "_is_curved", "_bend", "_level_for")
_SHORTCUTS = {"value": ("derivative", *_OF_SLOPE), "derivative": _OF_SLOPE}


class Penalty(PyTree):
    """Base class of penalties: concave and non-decreasing in r ≥ 0, with a finite slope at 0.

    A subclass declares its parameters as dataclass fields, which become pytree leaves, and
    defines `value` elementwise. `derivative` follows by automatic differentiation, also in a
    subclass that replaces its parent's `value`.
    """

    _exclusive_minimum: ClassVar[dict[str, float]] = {}
    _traits: ClassVar[Traits] = frozenset()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        kinds = [kind for kind in cls.__mro__[1:] if issubclass(kind, Penalty)]
        parents = [kind for kind in kinds if kind.value is not Penalty.value]
        forget_shortcuts(cls, Penalty, parents, _SHORTCUTS)

    def value(self, r: Operand, lam: Operand) -> Array:
        """p(r; λ), elementwise."""
        raise NotImplementedError

    def derivative(self, r: Operand, lam: Operand) -> Array:
        """p′(r; λ), elementwise. At r = 0 it is the derivative from the right."""
        r, lam = _as_floats(r, lam)
        # Just right of 0, since a clip or an abs in `value` has no one derivative at 0.
        r = r + jnp.finfo(r.dtype).tiny ** 0.5
        return jax.jvp(lambda r: self.value(r, lam), (r,), (jnp.ones_like(r),))[1]

    def _for_solver(self) -> "Penalty":
        """An equal penalty, in the form that shares compiled code with most others."""
        return self

    def _for_kernel(self) -> dict[str, ArrayLike]:
        """The parameters by which the kernel evaluates it. Without any, it asks JAX."""
        return {}

    def _without_code(self) -> "Penalty | None":
        """What a result keeps of it. A user's own may not pickle."""
        return self if type(self) in BY_NAME.values() else None

    def _is_curved(self) -> Array | bool:
        return True

    @property
    def _is_lasso(self) -> bool:
        """Whether its type alone shows that it is linear."""
        return type(self) is Lasso

    def _fingerprint(self) -> str:
        def sample(penalty: Penalty, x: Array) -> list[Array]:
            return [penalty.value(x, x), penalty.derivative(x, x)]

        return fingerprint(sample, self, jax.ShapeDtypeStruct((1,), jnp.result_type(float)))

    def _bend(self, r: Array, lam: Array) -> Array:
        """p″(r; λ), which is at most 0."""
        r, lam = _as_floats(r, lam)
        return jax.jvp(lambda r: self.derivative(r, lam), (r,), (jnp.ones_like(r),))[1]

    def _parameters(self) -> list[str]:
        return [name for name, value in vars(self).items() if getattr(value, "shape", None) == ()]

    def _level_for(self, slope: Array) -> Array:
        """The λ at which p′(0; λ) equals `slope`, by Newton's method on the log of both."""

        def log_slope(log_level: Array) -> Array:
            return jnp.log(self.derivative(jnp.zeros_like(slope), jnp.exp(log_level)))

        def refine(_: int, log_level: Array) -> Array:
            value, elasticity = jax.jvp(log_slope, (log_level,), (jnp.ones_like(slope),))
            return log_level - (value - jnp.log(slope)) / elasticity

        return jnp.exp(fori_loop(0, 12, refine, jnp.log(slope)))


def _as_floats(r: Operand, lam: Operand) -> list[Array]:
    dtype = jnp.result_type(r, lam, float)
    return jnp.broadcast_arrays(jnp.asarray(r, dtype), jnp.asarray(lam, dtype))


class _Proportional(Penalty):
    """A penalty whose slope at 0 is proportional to λ."""

    def _level_for(self, slope: Array) -> Array:
        return slope / self.derivative(jnp.zeros_like(slope), 1.0)


class Tapered(_Proportional):
    """p′(r) = (λ − rate·(r − knot·λ)₊)₊: the lasso, SCAD and MCP in one compiled form."""

    knot: Any
    rate: Any

    def value(self, r: Operand, lam: Operand) -> Array:
        is_flat = self.derivative(r, lam) == 0
        end = lam * (self.knot + 1 / jnp.where(self.rate > 0, self.rate, 1))
        r = jnp.where(is_flat & (self.rate > 0), end, r)
        return lam * r - self.rate / 2 * jnp.maximum(r - self.knot * lam, 0) ** 2

    def derivative(self, r: Operand, lam: Operand) -> Array:
        beyond = r - self.knot * lam
        drop = self.rate * jnp.where(beyond > 0, beyond, 0)
        return jnp.where(drop > lam, 0, lam - drop)

    def _for_kernel(self) -> dict[str, ArrayLike]:
        return {"knot": self.knot, "rate": self.rate}

    def _is_curved(self) -> Array | bool:
        return self.rate > 0

    def _bend(self, r: Array, lam: Array) -> Array:
        beyond = r - self.knot * lam
        return jnp.where((beyond > 0) & (self.rate * beyond < lam), -self.rate, 0)


class _TaperedAlias(_Proportional):
    def value(self, r: Operand, lam: Operand) -> Array:
        return self._tapered().value(*_as_floats(r, lam))

    def derivative(self, r: Operand, lam: Operand) -> Array:
        return self._tapered().derivative(*_as_floats(r, lam))

    def _for_solver(self) -> Penalty:
        return self._tapered()

    def _tapered(self) -> Tapered:
        raise NotImplementedError


class Lasso(_TaperedAlias):
    """p(r) = λr. With `ridge` it is the elastic net, with `penalty_weights` the adaptive lasso.

    >>> float(mj.Lasso().value(2.0, 0.5))
    1.0
    """

    def _tapered(self) -> Tapered:
        return Tapered(knot=0.0, rate=0.0)


class SCAD(_TaperedAlias):
    """p′(r) = λ for r ≤ λ, else (aλ − r)₊ / (a − 1), with a > 2.

    >>> float(mj.SCAD(a=3.0).derivative(2.0, 1.0))
    0.5
    """

    a: ArrayLike = 3.7
    _exclusive_minimum: ClassVar = {"a": 2}

    def _tapered(self) -> Tapered:
        return Tapered(knot=1.0, rate=1 / (self.a - 1))


class MCP(_TaperedAlias):
    """p′(r) = (λ − r/a)₊, with a > 1.

    >>> float(mj.MCP(a=2.0).derivative(1.0, 1.0))
    0.5
    """

    a: ArrayLike = 3.0
    _exclusive_minimum: ClassVar = {"a": 1}

    def _tapered(self) -> Tapered:
        return Tapered(knot=0.0, rate=1 / self.a)


class Geman(_Proportional):
    """p(r) = λδr / (1 + δr), with δ > 0.

    >>> float(mj.Geman(delta=1.0).value(1.0, 1.0))
    0.5
    """

    delta: ArrayLike = 1.0
    _exclusive_minimum: ClassVar = {"delta": 0}

    def value(self, r: Operand, lam: Operand) -> Array:
        return jnp.divide(lam * self.delta * r, 1 + self.delta * r)

    def derivative(self, r: Operand, lam: Operand) -> Array:
        return jnp.divide(lam * self.delta, (1 + self.delta * r) ** 2)

    def _for_kernel(self) -> dict[str, ArrayLike]:
        return {"geman_delta": self.delta}


class Log(_Proportional):
    """p(r) = λ log(1 + δr), with δ > 0.

    >>> float(mj.Log(delta=1.0).derivative(1.0, 1.0))
    0.5
    """

    delta: ArrayLike = 1.0
    _exclusive_minimum: ClassVar = {"delta": 0}

    def value(self, r: Operand, lam: Operand) -> Array:
        return jnp.log1p(self.delta * r) * lam

    def derivative(self, r: Operand, lam: Operand) -> Array:
        return jnp.divide(lam * self.delta, 1 + self.delta * r)

    def _for_kernel(self) -> dict[str, ArrayLike]:
        return {"log_delta": self.delta}


class CustomPenalty(Penalty):
    """A user's `p(r, lam)`, traced on scalars."""

    function: Closure

    @classmethod
    def trace(cls, function: Callable[..., Any], dtype: Any) -> "CustomPenalty":
        scalar = jax.ShapeDtypeStruct((), dtype)
        traced = Closure.trace(function, scalar, scalar)
        if traced.output_shapes != [()]:
            raise ValueError("penalty: p(r, lam) must return one number for one r and one lam.")
        return cls(traced)

    def value(self, r: Operand, lam: Operand) -> Array:
        r, lam = _as_floats(r, lam)
        # The function may divide by λ, so below a tiny λ it is continued linearly to 0.
        smallest = jnp.finfo(r.dtype).tiny ** 0.33
        is_tiny = lam < smallest
        value = jnp.vectorize(self.function)(r, jnp.where(is_tiny, smallest, lam))
        return (value * jnp.where(is_tiny, lam / smallest, 1)).astype(r.dtype)


BY_NAME: dict[str, type[Penalty]] = {x.__name__.lower(): x for x in (Lasso, SCAD, MCP, Geman, Log)}
