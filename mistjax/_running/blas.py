"""Holding BLAS to one thread while the portable solver runs."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from mistjax._jax import xla

_limiting = threading.Lock()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """After each factorization BLAS's threads spin, and take the cores from XLA's."""
    with contextlib.ExitStack() as stack:
        if _limiting.acquire(blocking=False):  # two calls would restore each other's limit
            stack.callback(_limiting.release)
            stack.enter_context(_libraries().limit(limits=1))
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    xla.load_lapack()  # only a loaded library can be limited
    return ThreadpoolController().select(user_api="blas")
