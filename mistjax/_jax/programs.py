"""`compiled`: `jax.jit` with the library's settings, a bounded cache in memory and one on disk."""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from mistjax._jax import disk, forking, xla
from mistjax._jax.closure import Closure
from mistjax._jax.devices import default_device
from mistjax._jax.host import has_x64, is_outermost
from mistjax._jax.loops import vary, varying_like
from mistjax._jax.numerics import library_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A program holds up to 600 memory mappings, and Linux allows a process 65,530.
MOST_PROGRAMS = 96
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_fingerprints: dict[Any, str] = {}
_lock = threading.RLock()


class compiled(Generic[Arguments, Result]):
    """A function of pytrees, compiled for each structure and shape that it meets.

    The compiler's `options` hold in a plain call, and must not change the result.
    """

    def __init__(self, function: Callable[Arguments, Result], **options: Any) -> None:
        self._function, self._options = function, options
        functools.update_wrapper(self, function)

    def __call__(self, *args: Arguments.args, **_: Arguments.kwargs) -> Result:
        forking.require_threads()
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple([(x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves])
        device = _device_of_executable(leaves)
        key = self, structure, shapes, has_x64(), device, _user_code(args, structure)
        if device is None:
            return _remembered(key, self._jitted)(*args)
        return _remembered(key, lambda: self._build(leaves, structure, shapes))(*leaves)

    def _build(self, leaves: list[Any], structure: Any, shapes: Any) -> jax.stages.Compiled:
        # A user's code can change in ways that no key shows, so it never goes to disk.
        is_stored = disk.is_enabled() and not _has_user_code(structure)
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        entry = disk.key_for(f"{name} {structure} {shapes} {has_x64()}") if is_stored else ""
        if is_stored and (content := disk.read(entry)) and (loaded := xla.from_bytes(content)):
            return loaded

        def flat(*leaves: Any) -> Any:
            return self._traced(*structure.unflatten(leaves))

        flat.__name__ = self._function.__name__ + (xla.fresh_suffix() if is_stored else "")
        executable = xla.compile_with(jax.jit(flat).lower(*map(_shape_of, leaves)), self._options)
        if is_stored and (content := xla.to_bytes(executable)):
            disk.write(entry, content)
        return executable

    def _jitted(self) -> Callable[..., Result]:
        """For traced or sharded arguments, which JAX's own dispatch must see."""

        def traced(*args: Any) -> Result:  # a new function, whose code dies with its entry
            return self._traced(*args)

        traced.__name__ = self._function.__name__
        return jax.jit(traced)

    @library_settings()
    def _traced(self, *args: Any) -> Result:
        """The sharding of what is inside is left to the compiler."""
        function: Callable[..., Result] = self._function
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        meshes.append(jax.sharding.get_abstract_mesh())
        explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
        with varying_like(args):
            if not explicit:
                return function(*vary(args))
            with jax.sharding.use_abstract_mesh(explicit[0]):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def recheck_user_code() -> None:
    """Called as a public call begins, since what a user's methods refer to may have changed."""
    _fingerprints.clear()


def _remembered(key: Any, build: Callable[[], Any]) -> Any:
    with _lock:
        if key not in _programs:
            _programs[key] = build()
            while len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    if isinstance(dtype, np.dtype):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


def _device_of_executable(leaves: list[Any]) -> jax.Device | None:
    """The default one, for a call that runs there, with no setting that only `jit` heeds."""
    config: Any = jax.config
    if not is_outermost() or config.jax_disable_jit or config.jax_debug_nans:
        return None
    device = default_device()
    is_there = all(x.sharding.device_set == {device} for x in leaves if isinstance(x, jax.Array))
    return device if is_there and jax.sharding.get_abstract_mesh().empty else None


def _node_types(structure: Any) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
    for child in structure.children():
        yield from _node_types(child)


def _is_foreign(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in ("mistjax", "builtins")


@functools.lru_cache(4 * MOST_PROGRAMS)
def _has_user_code(structure: Any) -> bool:
    return any(kind is Closure or _is_foreign(kind) for kind in _node_types(structure))


def _user_code(args: Any, structure: Any) -> tuple[str | None, ...]:
    """What the methods of a user's own family or penalty compute in this call."""
    if not _has_user_code(structure):
        return ()
    digests = []
    for node in jax.tree.leaves(args, is_leaf=lambda node: hasattr(node, "_fingerprint")):
        if hasattr(node, "_fingerprint") and _is_foreign(type(node)):
            kind = jax.tree.structure(node)
            if (digest := _fingerprints.get(kind)) is None:
                with contextlib.suppress(Exception):  # the real trace gives the better error
                    digest = _fingerprints[kind] = node._fingerprint()
            digests.append(digest)
    return tuple(digests)
