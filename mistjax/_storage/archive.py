"""The container: a zip of one JSON description and NumPy arrays. It knows no model."""

import contextlib
import json
import math
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mistjax._storage import streams
from mistjax._storage.streams import File

Shape = tuple[int | tuple[int, ...] | None, ...]  # for each axis a length, a choice of them, or any

FORMAT, VERSION = "mistjax", 3
_DESCRIPTION = "model.json"
# The most memory that Python takes, in bytes:
_LISTING_COST = 16  # for a byte of a zip's list of contents
_TEXT_COST = 10  # for a byte of JSON: as read, and twice as text of 4 bytes a character
_VALUE_COST = 160  # for a value in JSON, and the label that is made of it
_ARRAY_COST = 4096  # for an array beside its entries, in NumPy and in JAX
# What zipfile, json and NumPy's header reader raise for bad bytes.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write(file: File, description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """A file has the oldest version that can hold it: 1, unless its description names another."""
    header = {"format": FORMAT, "version": 1, **description, "arrays": list(arrays)}
    text = json.dumps(header, indent=1, allow_nan=False)
    with streams.writing(file) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(_DESCRIPTION), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as member:
                array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # undated, so that equal models give equal files
    member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return member


@contextlib.contextmanager
def read(file: File, max_bytes: float) -> Iterator["Archive"]:
    name = f"file {os.fspath(file)!r}" if isinstance(file, str | os.PathLike) else "file"
    budget = _Budget(name, max_bytes)
    with streams.reading(file, budget.reserve) as stream:
        yield Archive(stream, name, budget)


class _TooLargeError(ValueError):
    pass


class _Budget:
    """Memory is reserved before it is taken."""

    def __init__(self, name: str, max_bytes: float) -> None:
        self._name, self._max_bytes, self._n_bytes = name, max_bytes, 0

    def require_room(self, n_bytes: int) -> None:
        if (total := self._n_bytes + n_bytes) > self._max_bytes:
            raise _TooLargeError(
                f"{self._name} needs {total:,} bytes or more, which is above "
                f"max_bytes={self._max_bytes:,}. If you trust it, raise max_bytes."
            )

    def reserve(self, n_bytes: int) -> None:
        self.require_room(n_bytes)
        self._n_bytes += n_bytes


class Archive:
    """An open file of a known version. Nothing is unpacked before its size has been checked."""

    def __init__(self, stream: IO[bytes], name: str, budget: _Budget) -> None:
        self._name, self.reserve = name, budget.reserve
        metered: Any = streams.Metered(stream, lambda size: self.reserve(_LISTING_COST * size))
        with self._reading("its list of contents"):
            self._zip = zipfile.ZipFile(metered)
        metered.on_read = None
        members = self._zip.infolist()
        self._sizes = {member.filename: member.file_size for member in members}
        self.require(_DESCRIPTION in self._sizes, f"it has no {_DESCRIPTION}")
        # zipfile cannot stop the other methods at a given size.
        methods = {member.compress_type for member in members}
        self.require(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "it is not deflated")
        budget.require_room(sum(self._sizes.values()))

        self.reserve(_TEXT_COST * self._sizes[_DESCRIPTION])
        with self._reading(_DESCRIPTION), self._zip.open(_DESCRIPTION) as member:
            text = member.read(self._sizes[_DESCRIPTION])
            self.reserve(_VALUE_COST * sum(map(text.count, b"[{,:")))
            self.description = json.loads(text)
        self.require(self.entry(self.description, "format", str) == FORMAT, "it has another format")
        version = self.entry(self.description, "version", int)
        if version > VERSION:
            raise ValueError(
                f"{name} has format version {version}, and this mistjax reads up to version "
                f"{VERSION}. Upgrade mistjax."
            )
        self.require(version >= 1, f"it has version {version}")
        for array in self.names(self.description, "arrays"):
            self.require(self.has(array), f"the array {array!r} is missing")

    def require(self, holds: Any, fault: str) -> None:
        if not holds:
            raise self.damaged(fault)

    def damaged(self, fault: str) -> ValueError:
        return ValueError(f"{self._name} is damaged, or was not written by mj.save: {fault}.")

    def entry(self, section: Any, key: str, *kinds: type | None) -> Any:
        """A value of the description, which must have one of these types."""
        self.require(isinstance(section, dict) and key in section, f"{key!r} is missing")
        value = section[key]
        self.require((None if value is None else type(value)) in kinds, f"{key!r} has a wrong type")
        return value

    def names(self, section: Any, key: str) -> tuple[str, ...]:
        names = self.entry(section, key, list)
        self.require(all(isinstance(name, str) for name in names), f"{key!r} is not all text")
        return tuple(names)

    def has(self, name: str) -> bool:
        return f"{name}.npy" in self._sizes

    def array(
        self, name: str, kinds: str, shape: Shape = (), more_axes: bool = False
    ) -> np.ndarray:
        """An array of one of NumPy's `kinds`. With `more_axes`, any may follow those of `shape`."""
        self.require(self.has(name), f"the array {name!r} is missing")
        subject = f"the array {name!r}"
        with self._reading(subject):
            member = self._zip.open(f"{name}.npy")
        with member:
            with self._reading(subject):
                np.lib.format.read_magic(member)
                found, is_transposed, dtype = np.lib.format.read_array_header_1_0(member)
            is_known = dtype.kind in kinds and dtype.itemsize <= 8
            self.require(is_known, f"{subject} has the dtype {dtype}")
            fits = _has_shape(found[: len(shape)] if more_axes else found, shape)
            self.require(fits and min(found, default=1) > 0, f"{subject} has the shape {found}")
            n_bytes = math.prod(found) * dtype.itemsize
            is_whole = n_bytes == self._sizes[f"{name}.npy"] - member.tell()
            self.require(is_whole, f"{subject} does not have the size of its shape")
            self.reserve(n_bytes + _ARRAY_COST)
            with self._reading(subject):
                values = _unpacked(member, n_bytes).view(dtype.newbyteorder("="))
                values = values if dtype.isnative else values.byteswap(inplace=True)
                return values.reshape(found, order="F" if is_transposed else "C")

    @contextlib.contextmanager
    def _reading(self, subject: str) -> Iterator[None]:
        try:
            yield
        except _TooLargeError:
            raise
        except _UNREADABLE as error:
            raise self.damaged(f"{subject} cannot be read ({error})") from None


def _unpacked(member: IO[bytes], n_bytes: int) -> np.ndarray:
    """In chunks, since one read would hold it all several times. The last tests the checksum."""
    content = np.empty(n_bytes, np.uint8)
    for first in range(0, n_bytes, streams.CHUNK):
        part = content[first : first + streams.CHUNK].data
        part[:] = member.read(len(part))
    return content


def _has_shape(found: tuple[int, ...], shape: Shape) -> bool:
    return len(found) == len(shape) and all(
        allowed is None or length in np.atleast_1d(allowed)
        for length, allowed in zip(found, shape, strict=True)
    )
