"""A digest of the library as this process imported it.

The package imports this module first, to note what its files hold. Their times and links are no
guide: an installer may keep the one, and change the other in a file that it leaves alone.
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
    if not _IMPORTED or not is_unchanged():
        return None
    # Python runs bytecode whose source has the size and the second that it recorded, whatever it says.
    paths = sorted(_IMPORTED)
    bytecode = [importlib.util.cache_from_source(path) for path in paths if path.endswith(".py")]
    try:
        of_bytecode = [_digest_of(path) for path in bytecode if os.path.exists(path)]
    except OSError:
        return None
    return _joined([_IMPORTED[path] for path in paths] + of_bytecode)


def of_kernel() -> str:
    """Of its source, as CMakeLists.txt computes it."""
    return _joined([_IMPORTED[path] for path in sorted(_IMPORTED) if path.endswith((".cc", ".h"))])


def is_unchanged() -> bool:
    return _read_digests() == _IMPORTED


def _read_digests() -> dict[str, str]:
    """Of each file. Empty in a frozen application."""
    try:
        if _ARCHIVE:
            with zipfile.ZipFile(_ARCHIVE) as archive:
                names = [name for name in archive.namelist() if "mistjax/" in name]
                return {name: hashlib.sha256(archive.read(name)).hexdigest() for name in names}
        digests = {path: _digest_of(path) for path in _code_in(_PACKAGE)}
    except (OSError, zipfile.BadZipFile):
        return {}
    return digests if __file__ in digests else {}


def _code_in(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if folder == _PACKAGE and not entry.name.startswith("_"):
                continue  # an adapter, which stores no code
            if entry.name.endswith(_CODE):
                yield entry.path
            elif entry.name != "__pycache__" and entry.is_dir():
                yield from _code_in(entry.path)


def _digest_of(path: str) -> str:
    with open(path, "rb", buffering=0) as file:
        return hashlib.sha256(file.readall()).hexdigest()


def _joined(digests: list[str]) -> str:
    return hashlib.sha256("".join(digests).encode()).hexdigest()


_IMPORTED = _read_digests()
