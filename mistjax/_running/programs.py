"""`compiled`: `jax.jit` with the library's settings, a bounded cache in memory and one on disk."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from mistjax._jax import xla
from mistjax._jax.closure import Closure
from mistjax._jax.host import has_x64, is_outermost
from mistjax._jax.loops import varying_like
from mistjax._jax.numerics import library_settings
from mistjax._running import disk

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A program holds up to 600 memory mappings, and Linux allows a process 65,530.
MOST_PROGRAMS = 96
_programs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
_fingerprints: dict[Any, str] = {}
_lock = threading.RLock()


class _Program(NamedTuple):
    executable: Future[jax.stages.Compiled]
    structure: Any  # of the result
    shapes: list[tuple[Any, Any]]  # and dtypes


class compiled(Generic[Arguments, Result]):
    """A function of pytrees, compiled for each structure and shape that it meets."""

    def __init__(self, function: Callable[Arguments, Result], reuses_first: bool = False) -> None:
        """With `reuses_first`, a plain call writes its result over its first argument."""
        self._function, self._reuses_first = function, reuses_first
        functools.update_wrapper(self, function)

    def __call__(self, *args: Arguments.args, **_: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(args)
        if not (is_outermost() and _suits_one_executable(leaves)):
            return self._jitted(args, leaves, structure)(*args)
        program = self._program(args, leaves, structure)
        outputs = program.executable.result()(*leaves)
        return jax.tree.unflatten(program.structure, outputs)

    def start(self, *args: Any) -> Result:
        """Begin to compile for arguments of these shapes, and return the result's shapes."""
        program = self._program(args, *jax.tree.flatten(args))
        return program.structure.unflatten(jax.ShapeDtypeStruct(*x) for x in program.shapes)

    def has_started(self, *args: Any) -> bool:
        return self._key(args, *jax.tree.flatten(args)) in _programs

    def _key(self, args: Any, leaves: list[Any], structure: Any) -> tuple[Any, ...]:
        shapes = tuple((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
        return self, structure, shapes, has_x64(), _user_code(args, structure)

    def _program(self, args: Any, leaves: list[Any], structure: Any) -> _Program:
        key = self._key(args, leaves, structure)
        return _remembered(key, lambda: self._build(key, leaves))

    def _build(self, key: tuple[Any, ...], leaves: list[Any]) -> _Program:
        _, structure, shapes, x64, _ = key
        # A user's code can change in ways that no key shows, so it never goes to disk.
        is_stored = disk.is_enabled() and not _has_user_code(structure)
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        entry = disk.key_for(f"{name} {structure} {shapes} {x64}") if is_stored else ""
        if is_stored and (program := _load(entry)):
            return program

        outputs = []

        def flat(*leaves: Any) -> list[Any]:
            results, tree = jax.tree.flatten(self._traced(*jax.tree.unflatten(structure, leaves)))
            outputs.append((tree, [(x.shape, x.dtype) for x in results]))
            return results

        flat.__name__ = self._function.__name__ + (xla.fresh_suffix() if is_stored else "")
        n_reused = structure.children()[0].num_leaves if self._reuses_first else 0
        with _without_collecting():
            lowered = jax.jit(flat, donate_argnums=range(n_reused)).lower(*map(_shape_of, leaves))
        options = xla.compiler_options(leaves)

        def finish() -> jax.stages.Compiled:
            try:
                with jax.enable_x64(x64):
                    executable = lowered.compile(options)
            except BaseException:
                forget(key)
                raise
            if is_stored and (content := xla.to_bytes(executable, outputs[0])):
                disk.write(entry, content)
            return executable

        return _Program(_in_background(finish), *outputs[0])

    def _jitted(self, args: Any, leaves: list[Any], structure: Any) -> Callable[..., Result]:
        """For traced or sharded arguments, which JAX's own dispatch must see."""
        options = xla.compiler_options(leaves) if is_outermost() else None  # not in an inner `jit`
        key = (*self._key(args, leaves, structure), repr(options))

        def build() -> Callable[..., Result]:
            def traced(*args: Any) -> Result:  # a new function, whose code dies with this entry
                return self._traced(*args)

            traced.__name__ = self._function.__name__
            return jax.jit(traced, compiler_options=options)

        return _remembered(key, build)

    @library_settings()
    def _traced(self, *args: Any) -> Result:
        """The sharding of what is inside is left to the compiler."""
        function: Callable[..., Result] = self._function
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
        meshes.append(jax.sharding.get_abstract_mesh())
        explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
        with varying_like(args):
            if not explicit:
                return function(*args)
            with jax.sharding.use_abstract_mesh(explicit[0]):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def recheck_user_code() -> None:
    """Called as a public call begins, since what a user's methods refer to may have changed."""
    _fingerprints.clear()


def forget(key: Any = None) -> None:
    """Drop one program from memory, or all."""
    with _lock:
        _programs.clear() if key is None else _programs.pop(key, None)


def _remembered(key: Any, build: Callable[[], Any]) -> Any:
    with _lock:
        if key not in _programs:
            _programs[key] = build()
            while len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def _load(entry: str) -> _Program | None:
    if (content := disk.read(entry)) is None:
        return None
    lapack = _in_background(xla.load_lapack) if b"lapack_" in content else None
    if (loaded := xla.from_bytes(content)) is None:
        return None
    if lapack is not None and lapack.exception() is not None:
        return None
    executable: Future[jax.stages.Compiled] = Future()
    executable.set_result(loaded[0])
    return _Program(executable, *loaded[1])


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that all stay alive, and Python's collector would keep visiting them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _in_background(function: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="mistjax").start()
    return future


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.result_type(leaf)
    if isinstance(dtype, np.dtype):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


def _suits_one_executable(leaves: list[Any]) -> bool:
    """Whether the call runs on the first device, with no setting that only `jit` heeds."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_default_device is not None:
        return False
    if jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty:
        return True
    first = {jax.local_devices()[0]}
    return jax.sharding.get_abstract_mesh().empty and all(
        leaf.sharding.device_set == first for leaf in leaves if isinstance(leaf, jax.Array)
    )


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
