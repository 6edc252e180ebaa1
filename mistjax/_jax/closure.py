"""A user's function as a pytree.

It is traced at every call, so it sees the current values of what it refers to. Equal traces
compare equal, so they compile once.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._jax.host import is_concrete
from mistjax._jax.loops import vary
from mistjax._jax.numerics import library_settings
from mistjax._jax.pytree import PyTree, static

_ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    convert_element_type copy cos cosh custom_jvp_call digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt integer_pow is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or
    pow rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh""".split()  # noqa: SIM905
)


def fingerprint(function: Callable[..., Any], *examples: Any) -> str:
    """A digest of what `function` computes now, constants and derivative rules included."""
    closed = jax.make_jaxpr(lambda *args: function(*args))(*examples)  # a new function: no cache
    return _digest(closed)


def _digest(closed: Any) -> str:
    traces, digest = [closed], hashlib.sha256()
    if "custom_" in str(closed):  # a jaxpr's text leaves out its custom derivatives
        traces += _derivatives(closed)
    for trace in traces:
        text = str(trace)
        constants = [value for part in _nested(trace) for value in getattr(part, "consts", ())]
        if "callback" in text or not is_concrete(constants):
            return repr(np.random.default_rng().bytes(16))  # opaque, so equal to nothing
        inputs = [x for part in _nested(trace) for eqn in part.eqns for x in eqn.invars]
        literals = [x.val for x in inputs if hasattr(x, "val")]
        digest.update(text.encode())
        for value in constants + literals:
            is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def _derivatives(closed: Any) -> list[Any]:
    def total(*args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)
        return sum(jnp.sum(output.astype(float)) for output in outputs)

    moving = [i for i, x in enumerate(closed.in_avals) if jnp.issubdtype(x.dtype, jnp.floating)]

    def slope(*args: Any) -> Any:
        return sum(jnp.sum(part) for part in jax.grad(total, moving)(*args))

    traces = []
    with contextlib.suppress(Exception):  # a function need not have a second derivative
        for function in (slope, jax.grad(slope, moving)):
            traces.append(jax.make_jaxpr(function)(*closed.in_avals))
    return traces


def _nested(jaxpr: Any) -> Iterator[Any]:
    """A jaxpr, and all those inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for part in value if isinstance(value, tuple | list) else (value,):
                if hasattr(part, "eqns"):
                    yield from _nested(part)


def reads_last_argument(jaxpr: Any) -> bool:
    inputs = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    return any(x is jaxpr.invars[-1] for x in inputs)


class _Program:
    """A jaxpr that compares by what it computes."""

    def __init__(self, closed: Any) -> None:
        self.closed, self.digest = closed, _digest(closed)
        names = (equation.primitive.name for part in _nested(closed) for equation in part.eqns)
        self.has_custom_vjp = any("custom_vjp" in name for name in names)

    def __call__(self, captured: list[Any], *args: Any) -> jax.Array:
        inputs = captured + jax.tree.leaves(args)
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *inputs)[0]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.digest == other.digest


class _Retraced(_Program):
    """For `shard_map`, where a jaxpr suits only inputs that vary over the axes it was traced for.

    The function is called again, so the constants that it closes over are part of the program.
    """

    def __init__(self, closed: Any, function: Callable[..., jax.Array]) -> None:
        super().__init__(closed)
        self.function = function

    def __call__(self, captured: list[Any], *args: Any) -> jax.Array:
        return self.function(captured[len(self.closed.consts) :], *args)


class Closure(PyTree):
    """A function with one array output, whose closed-over arrays and tracers are leaves.

    As leaves they can be differentiated and batched, and new values do not recompile.
    """

    captured: list[Any]
    program: _Program = static()

    @classmethod
    @library_settings()
    def trace(cls, function: Callable[..., Any], *examples: Any, args: Any = ()) -> "Closure":
        """Trace `function(*examples, *args)` as a function of the examples alone."""
        leaves, structure = jax.tree.flatten(tuple(args))
        is_array = [isinstance(x, jax.Array | np.ndarray | np.generic | float) for x in leaves]
        arrays = [leaf for leaf, flag in zip(leaves, is_array, strict=True) if flag]

        def flat(arrays: list[Any], *examples: Any) -> Any:
            traced = iter(arrays)
            merged = [next(traced) if flag else x for x, flag in zip(leaves, is_array, strict=True)]
            return function(*examples, *jax.tree.unflatten(structure, merged))

        with _as_the_solver_sees(arrays, examples) as like:
            closed = jax.make_jaxpr(flat)(*like((arrays, *examples)))

            # Traced again with its constants as arguments, so that the program holds no tracer.
            def evaluate(consts: list[Any], *inputs: Any) -> Any:
                return jax.core.eval_jaxpr(closed.jaxpr, consts, *inputs)

            inputs = like((closed.consts, *jax.tree.leaves((arrays, examples))))
            if jax.sharding.get_abstract_mesh().manual_axes and is_concrete(closed.consts):
                program: _Program = _Retraced(closed, flat)
            else:
                program = _Program(jax.make_jaxpr(evaluate)(*inputs))
        consts = [x if isinstance(x, jax.Array) else np.asarray(x) for x in closed.consts]
        return cls([*consts, *arrays], program)

    @property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [aval.shape for aval in self.program.closed.out_avals]

    @property
    def has_custom_vjp(self) -> bool:
        return self.program.has_custom_vjp

    @property
    def depends_on_last_argument(self) -> bool:
        """By its operations, so a call that is passed the argument and ignores it counts too."""
        return reads_last_argument(self.program.closed.jaxpr)

    def acts_entrywise(self, shorter: "Closure") -> bool:
        """Whether this and `shorter`, one function traced on vectors of two lengths, treat each
        entry alone and alike.
        """
        (length,), (other,) = self.output_shapes[0], shorter.output_shapes[0]
        parts = _nested(self.program.closed)
        text = str(self.program.closed).replace(f"[{length}]", f"[{other}]")
        return (
            all(eqn.primitive.name in _ELEMENTWISE for part in parts for eqn in part.eqns)
            and not any(np.ndim(value) for value in self.captured)
            and text.replace(f"({length},)", f"({other},)").split()
            == str(shorter.program.closed).split()
        )

    def __call__(self, *args: Any) -> jax.Array:
        return self.program(*vary((self.captured, *args)))


@contextlib.contextmanager
def _as_the_solver_sees(*trees: Any) -> Iterator[Callable[[Any], Any]]:
    """The solver leaves sharding to the compiler, so a function is traced without it."""
    mesh = jax.sharding.get_abstract_mesh()
    automatic = dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto)

    def like(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    with jax.sharding.use_abstract_mesh(mesh.update_axis_types(automatic) if automatic else mesh):
        yield lambda tree: jax.tree.map(like, tree)
