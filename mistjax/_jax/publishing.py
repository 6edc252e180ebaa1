"""Results as the user gets them: computed in NumPy where that can be, and returned as JAX arrays."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mistjax._jax import xla
from mistjax._jax.devices import is_committed, on_inputs_device
from mistjax._jax.host import has_x64, is_on_host, is_outermost, read_only, to_numpy
from mistjax._jax.numerics import library_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_host(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a method of a result that works on NumPy's arrays and JAX's alike.

    In a plain call it gets NumPy's, since each JAX operation would compile for each shape. It
    answers in the kind of array that the result holds.
    """

    @functools.wraps(method)
    @on_inputs_device
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        leaves = jax.tree.leaves((args, options), is_leaf=lambda node: isinstance(node, list))
        if not (is_outermost() and is_on_host(leaves)):
            with library_settings():
                result = jax.tree.map(_in_jax, args[0])
                return method(result, *args[1:], **options)  # type: ignore[arg-type]
        own = [leaf for leaf in jax.tree.leaves(args[0]) if isinstance(leaf, jax.Array)]
        rest = [to_numpy(x) if isinstance(x, jax.Array) else x for x in args[1:]]
        with np.errstate(all="ignore"):
            answer = method(to_numpy(args[0]), *rest, **options)  # type: ignore[arg-type]
        if own:
            return publish(answer)
        return answer if isinstance(answer, np.ndarray) else read_only(answer)

    return call


def _in_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


def publish(result: Result) -> Result:
    """NumPy leaves as JAX arrays, narrowed unless float64 is enabled.

    A node can take part by `_published(publish)`, as a fit does to keep its intercept's digits.
    """
    nodes, structure = jax.tree.flatten(result, is_leaf=lambda node: hasattr(node, "_published"))
    wanted = {}
    for i, node in enumerate(nodes):
        if isinstance(node, np.ndarray | np.generic) or _needs_copy(node):
            wanted[i] = node
        elif hasattr(node, "_published"):
            nodes[i] = node._published(publish)
    if wanted:
        for i, array in zip(wanted, xla.to_device(_narrowed(wanted.values())), strict=True):
            nodes[i] = array
    return jax.tree.unflatten(structure, nodes)


def _needs_copy(leaf: Any) -> bool:
    """Whether an array of JAX is too wide, or free to leave the device of the call's inputs."""
    if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    is_loose = is_committed() and not leaf.committed
    return is_loose or leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype)


def _narrowed(arrays: Iterable[Any]) -> list[np.ndarray]:
    if has_x64():
        return list(map(np.asarray, arrays))
    with np.errstate(over="ignore"):
        return [np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype)) for x in arrays]
