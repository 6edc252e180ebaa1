"""Compiled code on disk. A failure here costs time and nothing else."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import stat
import sys
import tempfile
import time
from pathlib import Path

from mistjax._jax import source, xla

MOST_BYTES = 2**29
_SUFFIX, _UNFINISHED = ".mistjax-code", ".mistjax-part"
# The folder may hold a user's files too, so only names that `write` makes are ever removed.
_OWN_NAME = re.compile(rf"[0-9a-f]{{64}}(\{_SUFFIX}|-\w+\{_UNFINISHED})")
_DIGEST_SIZE = 32
_ABANDONED = 3600  # seconds after which an unfinished entry has no writer


def key_for(description: str) -> str:
    """Covers all that could make an entry stale: the source, JAX, the CPU, flags and settings."""
    parts = (source.digest(), _processor(), sys.version, xla.settings(), description)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def read(key: str) -> bytes | None:
    try:
        if (folder := _private_folder()) is None:
            return None
        with open(folder / (key + _SUFFIX), "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_SIZE), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(file.name)  # the entries that have gone unused longest are dropped first
    return content if digest == _digest(key, content) else None


def write(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        # A module that has changed may have been reloaded, and then the key is not its own.
        if not source.is_unchanged() or (folder := _private_folder()) is None:
            return
        handle, name = tempfile.mkstemp(_UNFINISHED, f"{key}-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(name, folder / (key + _SUFFIX))
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(folder)


def is_enabled() -> bool:
    """Not if no key can describe the code that was imported, as after an upgrade under way."""
    return os.environ.get("MISTJAX_CACHE_DIR") != "" and source.digest() is not None


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.iterdir():
        if not _OWN_NAME.fullmatch(path.name):
            continue
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.lstat()
            if not stat.S_ISREG(status.st_mode):
                continue
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif time.time() - status.st_mtime > _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _private_folder() -> Path | None:
    """Entries are code, so a folder that someone else can write to is not used."""
    try:
        folder = Path(os.environ.get("MISTJAX_CACHE_DIR") or _default_folder()).expanduser()
    except RuntimeError:  # no home folder
        return None
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a profile's folders are private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _default_folder() -> Path:
    variable, fallback = {
        "Darwin": ("", "Library/Caches"),
        "Windows": ("LOCALAPPDATA", "AppData/Local"),
    }.get(platform.system(), ("XDG_CACHE_HOME", ".cache"))
    return Path(os.environ.get(variable) or Path.home() / fallback, "mistjax")


@functools.cache
def _processor() -> str:
    """The model and its instruction sets, since machines may share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(2**14).split("\n\n")[0].splitlines()
    except OSError:
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    described = ("model", "flags", "Features", "CPU part", "cpu family")
    cores = len(os.sched_getaffinity(0))  # XLA splits long loops by it
    return f"{platform.machine()} {cores} {[line for line in lines if line.startswith(described)]}"
