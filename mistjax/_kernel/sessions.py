"""One X in the kernel's hands, from a plain call or from compiled code.

Both kinds make the same calls, with arrays by name and settings that are whole numbers.
"""

import ctypes
import enum
import struct
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from mistjax._jax import xla
from mistjax._jax.programs import compiled
from mistjax._kernel.library import Library
from mistjax._kernel.loop import Model, mm_loop

Arrays = Mapping[str, Any]  # None is left out
Settings = Mapping[str, int]
Shapes = Mapping[str, jax.ShapeDtypeStruct]

# As XLA numbers them.
DTYPES = {
    np.dtype(name): code
    for code, name in enumerate(
        ["", "?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "", "f4", "f8"]
    )
    if name
}
_NO_MEMORY = 1
_NO_X = np.zeros(0, np.float32)
# The loss of fewer values of η is done before a second thread has fetched them from the first.
_LEAST_SHARED = 2**16
_short_loop = compiled(mm_loop, **xla.ONE_THREAD)
_long_loop = compiled(mm_loop)


class _Call(enum.IntEnum):
    OPEN = 0
    START = 1
    FINISH = 2
    CLOSE = 3
    ASK = 4
    READ = 5


def _names(arrays: Arrays, settings: Settings) -> str:
    return " ".join([*arrays] + [f"{name}={value:d}" for name, value in settings.items()])


def _given(arrays: Arrays) -> dict[str, Any]:
    return {name: array for name, array in arrays.items() if array is not None}


class HostSession:
    """The kernel reads NumPy's arrays where they lie. `close` must be called, even if `open` fails.

    `before_slab` is called with the number of slabs left in a pass over a large X.
    """

    def __init__(self, library: Library, before_slab: Callable[[int], None]) -> None:
        self._functions, self._handle = library.functions, ctypes.c_uint32(0)
        self._before_slab, self._message = before_slab, ctypes.create_string_buffer(128)

    def open(self, arrays: Arrays, settings: Settings) -> None:
        self._arrays = arrays  # X must live until `close`
        self._call(_Call.OPEN, arrays, settings)
        if settings["n_slabs"] > 1:
            self._read(*self._ask("n_slabs"))

    def solve(
        self, arrays: Arrays, settings: Settings, model: Model, on_progress: Callable[[int], None]
    ) -> None:
        self._call(_Call.START, arrays, settings)
        loop = _long_loop if model.n_lanes * model.offset.size >= _LEAST_SHARED else _short_loop
        has_bounded_form = model.family._has_bounded_form(model.response, model.weights.dtype)
        model = model._replace(is_bounded=has_bounded_form and not model.is_one_step)
        n_done = 0
        while n_done < settings["n_lams"]:
            try:
                is_beyond = loop(np.uint32(self._handle.value), _NO_X, model).block_until_ready()
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                raise _no_memory() from None
            if model.is_bounded and is_beyond:
                model = model._replace(is_bounded=False)
            n_before, (n_done, n_slabs) = n_done, self._ask("n_done", "n_slabs")
            on_progress(n_done - n_before)
            self._read(n_slabs)

    def n_used_features(self) -> int:
        return self._ask("n_used")[0]

    def results(self, shapes: Shapes) -> dict[str, Any]:
        results = {name: np.empty(like.shape, like.dtype) for name, like in shapes.items()}
        self._call(_Call.FINISH, results, {})
        return results

    def close(self) -> None:
        self._call(_Call.CLOSE, {}, {})

    def _ask(self, *names: str) -> list[int]:
        counts = {name: np.zeros((), np.int64) for name in names}
        self._call(_Call.ASK, counts, {})
        return [int(count) for count in counts.values()]

    def _read(self, n_slabs: int) -> None:
        for n_left in range(n_slabs, 0, -1):
            self._before_slab(n_left)
            self._call(_Call.READ, {}, {})

    def _call(self, what: _Call, arrays: Arrays, settings: Settings) -> None:
        arrays = _given(arrays)  # which keeps the copies alive
        described: list[int] = []
        for name, array in arrays.items():
            array = arrays[name] = array if name == "X" else np.asarray(array, order="C")
            address = array.__array_interface__["data"][0]
            described += address, DTYPES[array.dtype], array.ndim, *array.shape
        failure = self._functions.mistjax_call_on_host(
            int(what),
            ctypes.byref(self._handle),
            _names(arrays, settings).encode(),
            struct.pack(f"{len(described)}q", *described),
            len(arrays),
            self._message,
        )
        if failure:
            raise (
                _no_memory()
                if failure == _NO_MEMORY
                else RuntimeError(self._message.value.decode())
            )


def _no_memory() -> MemoryError:
    return MemoryError(
        "The model has too many features for this machine's memory. Lower max_features, or stop "
        "at a larger λ with lam_min_ratio."
    )


class TracedSession:
    """The same calls, as operations of the program that is being traced."""

    def open(self, arrays: Arrays, settings: Settings) -> None:
        self._X = arrays.get("X", _NO_X)  # a sparse one is copied
        self._handle, _ = _traced_call(_Call.OPEN, np.uint32(0), arrays, settings, {})

    def fit(
        self, arrays: Arrays, settings: Settings, model: Model, shapes: Shapes
    ) -> dict[str, Any]:
        handle, _ = _traced_call(_Call.START, self._handle, arrays, settings, {})
        after = mm_loop(handle, self._X, model)
        return _traced_call(_Call.FINISH, handle, {"after": after}, {}, shapes)[1]

    def close(self, after: Any) -> None:
        """Once `after` has been computed."""
        _traced_call(_Call.CLOSE, self._handle, {"after": after}, {}, {})


def _traced_call(
    what: _Call, handle: Any, arrays: Arrays, settings: Settings, shapes: Shapes
) -> tuple[Any, dict[str, Any]]:
    arrays, outputs = _given(arrays), [jax.ShapeDtypeStruct((), np.uint32), *shapes.values()]
    call = jax.ffi.ffi_call("mistjax_call", outputs, has_side_effect=True)
    names = _names({**arrays, **shapes}, settings)
    handle, *results = call(handle, *arrays.values(), what=np.int64(what), names=names)
    return handle, dict(zip(shapes, results, strict=True))
