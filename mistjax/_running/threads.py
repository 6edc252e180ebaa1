"""Sharing the cores: among the members of one call, or else among the kernel's passes over X."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from mistjax._running.progress import Progress

_MOST_THREADS = 8
_local = threading.local()


def n_threads_here() -> int:
    """How many threads the caller may use. `OMP_NUM_THREADS` limits them, as joblib expects."""
    if hasattr(_local, "share"):
        return _local.share
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, _MOST_THREADS, int(limit) if limit.isdecimal() else cores))


def map_on_threads(
    run: Callable[[int], Any], size: int, most_threads: int, progress: Progress
) -> list[Any]:
    """`run` of each index below `size`."""
    n_cores = n_threads_here()
    n_threads = min(size, most_threads, n_cores)
    if n_threads <= 1:
        return list(map(run, range(size)))
    share = n_cores // n_threads
    pool = ThreadPoolExecutor(n_threads, "mistjax", lambda: setattr(_local, "share", share))
    try:
        return list(pool.map(run, range(size)))
    except BaseException:
        progress.is_cancelled = True  # so that the fits under way end at their next turn
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
