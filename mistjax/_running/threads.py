"""Sharing the cores: among the members of one call, or else among the kernel's passes over X."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

from mistjax._running import limits
from mistjax._running.progress import Progress

_MOST_THREADS = 8
_MOST_IN_LOCKSTEP = 32
_local = threading.local()


def n_threads_here() -> int:
    """How many threads the caller may use. `OMP_NUM_THREADS` limits them, as joblib expects."""
    if getattr(_local, "share", None):
        return _local.share
    cores, limit = limits.n_cores(), os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, _MOST_THREADS, int(limit) if limit.isdecimal() else cores))


class _Lockstep:
    """A barrier that threads may leave. Fits that read X in step share each read from the disk."""

    def __init__(self, size: int) -> None:
        self._size, self._n_waiting, self._n_steps = size, 0, 0
        self._changed = threading.Condition()

    def step(self) -> None:
        with self._changed:
            self._n_waiting, own = self._n_waiting + 1, self._n_steps
            self._move_if_all_wait()
            self._changed.wait_for(lambda: self._n_steps != own)

    def leave(self, count: int = 1) -> None:
        with self._changed:
            self._size -= count
            self._move_if_all_wait()

    def _move_if_all_wait(self) -> None:
        if self._n_waiting >= self._size:
            self._n_waiting, self._n_steps = 0, self._n_steps + 1
            self._changed.notify_all()


def keep_in_step() -> None:
    """Wait until the other members of this call are ready for their next slab of X."""
    if (lockstep := getattr(_local, "lockstep", None)) is not None:
        lockstep.step()


def map_on_threads(
    run: Callable[[int], Any],
    size: int,
    most_threads: int,
    progress: Progress,
    in_lockstep: bool = False,
) -> list[Any]:
    """`run` of each index below `size`, on the caller's thread and some others.

    In lockstep as many as may are under way together, however few the cores.
    An executor would refuse work once the main thread has ended.
    """
    n_cores = n_threads_here()
    n_threads = min(size, most_threads, _MOST_IN_LOCKSTEP if in_lockstep else n_cores)
    if n_threads <= 1:
        return list(map(run, range(size)))
    waiting = collections.deque(range(size))
    results: list[Any] = [None] * size
    errors: list[BaseException] = []
    lockstep = _Lockstep(n_threads if in_lockstep else 0)

    def fail(error: BaseException) -> None:
        errors.append(error)
        waiting.clear()
        progress.cancel()  # so that the fits under way end at their next turn
        lockstep.leave(n_threads)

    def work() -> None:
        with _sharing(max(1, n_cores // n_threads), lockstep):
            while (index := _take(waiting)) is not None:
                try:
                    results[index] = run(index)
                except BaseException as error:
                    fail(error)

    try:
        others = _start(work, n_threads - 1)
        lockstep.leave(n_threads - 1 - len(others))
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
def _sharing(share: int, lockstep: _Lockstep) -> Iterator[None]:
    before = getattr(_local, "share", None), getattr(_local, "lockstep", None)
    _local.share, _local.lockstep = share, lockstep
    try:
        yield
    finally:
        _local.share, _local.lockstep = before
        lockstep.leave()
