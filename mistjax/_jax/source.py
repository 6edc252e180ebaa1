"""A digest of the library as this process imported it.

The package imports this module first, to note the state of its files. They are read only when a
digest is wanted, and there is none if they have changed since.
"""

import functools
import hashlib
import importlib.util
import os
import zipfile
from collections.abc import Iterator

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_ARCHIVE: str | None = getattr(__spec__.loader, "archive", None)  # if it is imported from a zip
# The kernel counts by its source, since one that was built from any other is refused.
_CODE = (".py", ".pyc", ".cc", ".h")


@functools.cache
def digest() -> str | None:
    """None if the files cannot be read, or are no longer those that were imported."""
    try:
        found = _read_digest() if _IMPORTED else None
    except (OSError, zipfile.BadZipFile):
        return None
    return found if is_unchanged() else None


def is_unchanged(folder: str = "") -> bool:
    """Whether the files, or those in a folder of the package, are as they were at import."""
    now, then = (
        {path: stamp for path, stamp in stamps.items() if path.startswith(folder)}
        for stamps in (_stamps(), _IMPORTED)
    )
    return now == then


def _stamps() -> dict[str, tuple[int, ...]]:
    """What changes when a file is written or replaced. Empty in a frozen application."""
    try:
        paths = [_ARCHIVE] if _ARCHIVE else list(_code_in(_PACKAGE))
        statuses = {path: os.stat(path) for path in paths}
    except OSError:
        return {}
    if not _ARCHIVE and __file__ not in statuses:
        return {}
    return {path: (x.st_size, x.st_mtime_ns, x.st_ctime_ns) for path, x in statuses.items()}


def _code_in(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if folder == _PACKAGE and not entry.name.startswith("_"):
                continue  # an adapter, which stores no code
            if entry.name.endswith(_CODE):
                yield entry.path
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _code_in(entry.path)


def _read_digest() -> str:
    if _ARCHIVE:
        with zipfile.ZipFile(_ARCHIVE) as archive:
            names = sorted(name for name in archive.namelist() if "mistjax/" in name)
            return _hashed([archive.read(name) for name in names])
    paths = sorted(_IMPORTED)
    # Python runs bytecode whose source has the size and the second that it recorded, whatever it says.
    bytecode = [importlib.util.cache_from_source(path) for path in paths if path.endswith(".py")]
    return _hashed([_content(path) for path in (*paths, *filter(os.path.exists, bytecode))])


def _content(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def _hashed(contents: list[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(x).digest() for x in contents)).hexdigest()


_IMPORTED = _stamps()
