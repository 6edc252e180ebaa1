"""Holding BLAS to one thread. Its threads spin after each call, on cores that others need.

The count belongs to the whole process, so nothing else in the library sets it, and it is held only
while a plain call is under way: never by a program that `jit` runs in the background.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from mistjax._jax import xla

_lock = threading.Lock()
_n_holders = 0
_found: dict[str, tuple[Any, int]] = {}  # each library that is held, with its own count, by file


@contextlib.contextmanager
def one_thread(with_lapack: bool = True) -> Iterator[None]:
    """The last call to end restores the counts, unless someone else has set them meanwhile.

    `with_lapack` covers the library that JAX factorizes with, which is slow to load.
    """
    global _n_holders
    with _lock:
        _n_holders += 1
    try:
        with _lock:
            for library in _libraries(with_lapack):
                if library.filepath not in _found and (count := library.num_threads or 1) > 1:
                    _found[library.filepath] = library, count
                    library.set_num_threads(1)
        yield
    finally:
        with _lock:
            _n_holders -= 1
            while _found and not _n_holders:
                library, count = _found.popitem()[1]
                if library.num_threads == 1:
                    library.set_num_threads(count)


@functools.cache
def _libraries(with_lapack: bool) -> list[Any]:
    if with_lapack:
        xla.load_lapack()  # only a loaded library can be limited
    return ThreadpoolController().select(user_api="blas").lib_controllers
