"""What the system allows this process: free memory and cores, under Linux's cgroups too."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc")
_UNREADABLE = (OSError, KeyError, IndexError, ValueError)  # "max", for no limit, is no number
# For each version of cgroups: the file of the limit, and the uses of memory that cannot be evicted.
_MEMORY = {"memory.max": ("anon", "shmem"), "memory.limit_in_bytes": ("total_rss", "total_shmem")}
_QUOTAS = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
_RESOURCES = {"Max address space": "VmSize:", "Max data size": "VmData:"}  # as `ulimit` sets them


def free_memory() -> float:
    """Bytes, counting what the system can take back from its file cache. Inf if it is unknown."""
    free = [math.inf]
    with contextlib.suppress(*_UNREADABLE):
        free.append(1024 * int(_table(_PROC / "meminfo")["MemAvailable:"]))
    for folder in _cgroups("memory"):
        for file, uses in _MEMORY.items():
            with contextlib.suppress(*_UNREADABLE):
                most, used = int((folder / file).read_text()), _table(folder / "memory.stat")
                free.append(most - sum(int(used[name]) for name in uses))
    for resource, use in _RESOURCES.items():
        with contextlib.suppress(*_UNREADABLE):
            soft_limit = (_PROC / "self/limits").read_text().split(resource)[1].split()[0]
            free.append(int(soft_limit) - 1024 * int(_table(_PROC / "self/status")[use]))
    return max(min(free), 0)


def n_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return int(min(cores, _cpu_quota()))


@functools.cache  # reading it takes as long as a small fit
def _cpu_quota() -> float:
    """In whole cores. A thread for a part of one would have all of them throttled."""
    quotas = [math.inf]
    for folder in _cgroups("cpu"):
        for files in _QUOTAS:
            with contextlib.suppress(*_UNREADABLE):
                quota, period = map(int, " ".join((folder / x).read_text() for x in files).split())
                if quota > 0:
                    quotas.append(max(1, quota // period))
    return min(quotas)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of the process's own cgroup and its ancestors, as far up as they are mounted."""
    with contextlib.suppress(*_UNREADABLE):
        places = {}
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controller in controllers.split(",") or not controllers:
                places["cgroup" if controllers else "cgroup2"] = PurePosixPath(place)
        for line in (_PROC / "self/mountinfo").read_text().splitlines():
            (_, _, _, root, mount, *_), (kind, *_, options) = map(str.split, line.split(" - ", 1))
            if kind not in places or (kind == "cgroup" and controller not in options.split(",")):
                continue
            root, mount = _unescaped(root), _unescaped(mount)
            own = places[kind]
            # A container may have its own cgroup mounted, under another name.
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount, part) for part in (below, *below.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _table(path: Path) -> dict[str, str]:
    rows = map(str.split, path.read_text().splitlines())
    return {row[0]: row[1] for row in rows if len(row) > 1}
