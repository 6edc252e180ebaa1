"""Finding and loading the kernel. Without it, fits are slower and no more."""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from mistjax._jax import lowering, source
from mistjax._status import warn

_HERE = Path(__file__).parent
_FILE = "libmistjax.cpu.so"
_TARGETS = ("mistjax_call", "mistjax_m_step")
_ON_WINDOWS = "there is none for Windows. Under WSL there is"
# pip keeps the wheel that it built without one, and would install that again.
_NOT_BUILT = (
    "none was built when it was installed. Get a C++17 compiler, and repeat your pip install with "
    "--force-reinstall --no-deps --no-cache-dir. With MISTJAX_REQUIRE_KERNEL=1 a build that fails "
    "says why"
)
_loading = threading.Lock()


Shapes = Mapping[str, jax.ShapeDtypeStruct]


class Library:
    def __init__(self, functions: ctypes.CDLL) -> None:
        for name in ("initialize", "methods", "results"):
            getattr(functions, f"mistjax_{name}").restype = ctypes.c_char_p
        functions.mistjax_n_open.restype = ctypes.c_int64
        wanted = os.environ.get("MISTJAX_KERNEL", "").encode()
        self.functions = functions
        self.instruction_set = functions.mistjax_initialize(wanted).decode()
        self.methods = functions.mistjax_methods().decode().split()
        self.results = functools.lru_cache(256)(self._results)

    def _results(self, call: str, dtype: np.dtype, names: tuple[str, ...], **sizes: int) -> Shapes:
        """Some results of a call, as its schema declares them."""
        sizes = {"n_methods": len(self.methods), **sizes}
        sizes |= {f"{name}+1": size + 1 for name, size in sizes.items()}
        lines = map(str.split, self.functions.mistjax_results().decode().splitlines())
        declared = {name: rest for own, name, *rest in lines if own == call}
        return {
            name: jax.ShapeDtypeStruct([sizes[x] for x in axes], dtype if kind == "float" else kind)
            for name, (kind, *axes) in zip(names, map(declared.__getitem__, names), strict=True)
        }


def kernel_info() -> str | None:
    """A one-line description of the compiled kernel in use, or None if fits run without it.

    It serves the fits that run on a CPU. The environment variable `MISTJAX_KERNEL=0` turns it off.

    >>> info = mj.kernel_info()
    >>> info is None or "kernel" in info
    True
    """
    if (library := in_use(warns=False)) is None:
        return None
    return f"compiled CPU kernel, with {library.instruction_set} instructions"


def in_use(warns: bool = True) -> Library | None:
    if os.environ.get("MISTJAX_KERNEL") == "0":
        return None
    with _loading:
        found = _load()
        if isinstance(found, str) and warns:
            _warn_once(found)
    return None if isinstance(found, str) else found


_warned: set[str] = set()


def _warn_once(reason: str) -> None:
    if reason not in _warned:
        _warned.add(reason)
        warn(
            f"mistjax will be slower, since it runs without its compiled kernel: {reason}. Its "
            "answers are as accurate. Set MISTJAX_KERNEL=0 to accept that in silence.",
            RuntimeWarning,
        )


@functools.cache
def _load() -> Library | str:
    """The library, or why there is none."""
    try:
        functions = _find()
        if isinstance(functions, str):
            return functions
        library = Library(functions)
    except Exception as error:
        return f"it could not be loaded ({error})"
    try:
        jax.devices()  # starts JAX's back end, so that a refusal comes here and cannot stop that
        lowering.require_support()
        for name in _TARGETS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(functions, name)), "cpu")
    except Exception as error:
        return f"JAX {jax.__version__} refused it ({error}). A newer mistjax may suit this JAX"
    return library


def _find() -> ctypes.CDLL | str:
    """A clone has no library of its own, and takes an installed one that has the same source."""
    folders = [_HERE, *(Path(entry, "mistjax", "_kernel") for entry in sys.path)]
    reason = _ON_WINDOWS if sys.platform == "win32" else _NOT_BUILT
    for file in (folder / _FILE for folder in folders):
        if not file.is_file():
            continue
        functions = ctypes.CDLL(str(file))
        functions.mistjax_source_digest.restype = ctypes.c_char_p
        if functions.mistjax_source_digest().decode() == source.of_kernel():
            return functions
        reason = (
            "the installed one was built from other source. Install mistjax again, or restart "
            "Python if you just have"
        )
    return reason
