"""One X in the kernel's hands, from a plain call or from compiled code.

Both kinds make the same calls. `src/interface/schema.h` declares what each takes and gives.
"""

import copy
import ctypes
import struct
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from mistjax._jax import xla
from mistjax._jax.arrays import Values
from mistjax._jax.programs import compiled
from mistjax._kernel.library import Library, Shapes
from mistjax._kernel.loop import Model, mm_loop

Arrays = Mapping[str, ArrayLike | None]  # None is left out
Settings = Mapping[str, int]
Grid = Callable[[Values, Values], Values]  # from λmax and the null model's curvature

# As XLA numbers them.
_CODES = {"?": 1, "i1": 2, "i2": 3, "i4": 4, "i8": 5, "u1": 6, "u2": 7, "u4": 8, "u8": 9}
DTYPES = {np.dtype(name): code for name, code in (_CODES | {"f4": 11, "f8": 12}).items()}
_NONE: Mapping[str, Any] = MappingProxyType({})
_NO_MEMORY = 1
_NO_X = np.zeros(0, np.float32)
_TOO_LARGE = (
    "The model has too many features for this machine's memory. Lower max_features, or stop at a "
    "larger λ with lam_min_ratio."
)
# The loss of fewer values of η is done before a second thread has fetched them from the first.
_LEAST_SHARED = 2**16
_short_loop = compiled(mm_loop, **xla.ONE_THREAD)
_long_loop = compiled(mm_loop)


class Session:
    def __init__(self, library: Library, dtype: np.dtype) -> None:
        self._library, self._dtype = library, dtype

    def call(
        self, what: str, arrays: Arrays = _NONE, settings: Settings = _NONE, results: Shapes = _NONE
    ) -> dict[str, Values]:
        raise NotImplementedError

    def run(self, model: Model, n_lams: int, grid: Grid | None) -> None:
        """The MM loop of the path that has been started."""
        raise NotImplementedError

    def shapes(self, what: str, *names: str, **sizes: int) -> Shapes:
        return self._library.results(what, self._dtype, names, **sizes)

    def ask(self, *names: str) -> list[Values]:
        return list(map(self.call("ask", results=self.shapes("ask", *names)).__getitem__, names))


def _names(arrays: Iterable[str], settings: Settings) -> str:
    return " ".join([*arrays] + [f"{name}={value:d}" for name, value in settings.items()])


class HostSession(Session):
    """The kernel reads NumPy's arrays where they lie. It must be closed, even if opening fails."""

    def __init__(
        self,
        library: Library,
        dtype: np.dtype,
        on_progress: Callable[[int], None],
        before_slab: Callable[[], None],
    ) -> None:
        super().__init__(library, dtype)
        self._handle, self._message = ctypes.c_uint32(0), ctypes.create_string_buffer(128)
        self._on_progress, self._before_slab = on_progress, before_slab

    def run(self, model: Model, n_lams: int, grid: Grid | None) -> None:
        loop = _long_loop if model.offset.size >= _LEAST_SHARED else _short_loop
        has_bounded_form = model.family._has_bounded_form(model.response, self._dtype)
        model = model._replace(is_bounded=has_bounded_form and not model.is_one_step)
        n_done = 0
        while n_done < n_lams:
            try:
                is_beyond = loop(np.uint32(self._handle.value), _NO_X, model).block_until_ready()
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                raise MemoryError(_TOO_LARGE) from None
            if model.is_bounded and is_beyond:
                model = model._replace(is_bounded=False)
            n_before = n_done
            n_done, n_slabs, wants_grid = map(int, self.ask("n_done", "n_slabs", "wants_grid"))
            if grid is not None and wants_grid:
                self.call("grid", {"lams": grid(*self.ask("lam_max", "curvature"))})
            self._on_progress(n_done - n_before)
            self.read(n_slabs)

    def read(self, n_slabs: int) -> None:
        """The rest of a pass over a large X."""
        for _ in range(n_slabs):
            self._on_progress(0)
            self._before_slab()
            self.call("read")

    def call(
        self, what: str, arrays: Arrays = _NONE, settings: Settings = _NONE, results: Shapes = _NONE
    ) -> dict[str, Values]:
        found = {name: np.empty(like.shape, like.dtype) for name, like in results.items()}
        given = {  # which keeps the copies alive
            name: np.asarray(array, order=None if name == "X" else "C")
            for name, array in {**arrays, **found}.items()
            if array is not None
        }
        described: list[int] = []
        for array in given.values():
            address = array.__array_interface__["data"][0]
            described += address, DTYPES[array.dtype], array.ndim, *array.shape
        failure = self._library.functions.mistjax_call_on_host(
            what.encode(),
            ctypes.byref(self._handle),
            _names(given, settings).encode(),
            struct.pack(f"{len(described)}q", *described),
            len(given),
            self._message,
        )
        if failure == _NO_MEMORY:
            raise MemoryError(_TOO_LARGE)
        if failure:
            raise RuntimeError(self._message.value.decode())
        return dict(found)


class TracedSession(Session):
    """The same calls, as operations of the program that is being traced.

    Each passes the handle on, and waits for `after`, which puts them in order. Under `vmap`, one
    call serves all members.
    """

    def __init__(self, library: Library, dtype: np.dtype, X: ArrayLike | None) -> None:
        super().__init__(library, dtype)
        self.X = X  # for calls that read it. None if it is sparse, and so has been copied
        self.handle: Any = np.uint32(0)
        self.after: Any = self.handle

    def at(self, handle: Values) -> "TracedSession":
        """A copy for the calls that follow `handle`, in a loop or a `vmap` of their own."""
        own = copy.copy(self)
        own.handle = own.after = handle
        return own

    def of_member(self, number: Values) -> "TracedSession":
        """With a handle that is mapped as `number` is, so that no call leaves a member out."""
        return self.at(self.handle + 0 * number.astype(np.uint32))

    def repeat(self, count: int, calls: Callable[["TracedSession"], None]) -> None:
        def turn(_: int, handle: Values) -> Values:
            calls(own := self.at(handle))
            return own.handle

        if count == 1:
            return calls(self)
        self.handle = self.after = lax.fori_loop(0, count, turn, self.handle)

    def run(self, model: Model, n_lams: int, grid: Grid | None) -> None:
        def stage(own: TracedSession) -> None:
            own.after = mm_loop(own.handle, _NO_X if own.X is None else own.X, model)
            if grid is not None:
                own.call("grid", {"lams": grid(*own.ask("lam_max", "curvature"))})

        # To λmax, and then to the end. In a loop, the loss is compiled once for both.
        self.repeat(1 if grid is None else 2, stage)

    def call(
        self, what: str, arrays: Arrays = _NONE, settings: Settings = _NONE, results: Shapes = _NONE
    ) -> dict[str, Values]:
        given = {name: array for name, array in arrays.items() if array is not None}
        outputs = [jax.ShapeDtypeStruct((), np.uint32), *results.values()]
        call = jax.ffi.ffi_call(
            "mistjax_call", outputs, has_side_effect=True, vmap_method="expand_dims"
        )
        names = _names([*given, *results], settings)
        self.handle, *found = call(self.handle, self.after, *given.values(), what=what, names=names)
        return dict(zip(results, found, strict=True))
