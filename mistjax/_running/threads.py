"""Sharing the cores: among the members of one call, or else among the kernel's passes over X."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mistjax._running.progress import Progress

_MOST_THREADS = 8
_local = threading.local()


def n_threads_here() -> int:
    """How many threads the caller may use. `OMP_NUM_THREADS` limits them, as joblib expects."""
    if getattr(_local, "share", None):
        return _local.share
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, _MOST_THREADS, int(limit) if limit.isdecimal() else cores))


def map_on_threads(
    run: Callable[[int], Any], size: int, most_threads: int, progress: Progress
) -> list[Any]:
    """`run` of each index below `size`, on the caller's thread and some others.

    An executor would refuse work once the main thread has ended.
    """
    n_cores = n_threads_here()
    n_threads = min(size, most_threads, n_cores)
    if n_threads <= 1:
        return list(map(run, range(size)))
    waiting = collections.deque(range(size))
    results: list[Any] = [None] * size
    errors: list[BaseException] = []

    def fail(error: BaseException) -> None:
        errors.append(error)
        waiting.clear()
        progress.cancel()  # so that the fits under way end at their next turn

    def work() -> None:
        with _sharing(n_cores // n_threads):
            while (index := _take(waiting)) is not None:
                try:
                    results[index] = run(index)
                except BaseException as error:
                    fail(error)

    try:
        others = _start(work, n_threads - 1)
        work()
        for thread in others:
            thread.join()
    except BaseException as error:  # Ctrl-C between two fits
        fail(error)
    if errors:
        raise errors[0]
    return results


def _start(work: Callable[[], None], count: int) -> list[threading.Thread]:
    """As many of them as Python will start, which may be none as it shuts down."""
    threads = []
    with contextlib.suppress(RuntimeError):
        for _ in range(count):
            thread = threading.Thread(target=work, name="mistjax")
            thread.start()
            threads.append(thread)
    return threads


def _take(waiting: collections.deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextlib.contextmanager
def _sharing(share: int) -> Iterator[None]:
    before, _local.share = getattr(_local, "share", None), share
    try:
        yield
    finally:
        _local.share = before
