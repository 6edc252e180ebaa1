"""The container: a zip of one JSON description and NumPy arrays. It knows no model."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

File = str | os.PathLike[str] | IO[bytes]
Shape = tuple[int | tuple[int, ...] | None, ...]  # for each axis a length, a choice of them, or any

FORMAT, VERSION = "mistjax", 1
_DESCRIPTION = "model.json"
_JSON_COST = 8  # about how many bytes of Python objects a byte of JSON becomes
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
    header = {"format": FORMAT, "version": VERSION, **description, "arrays": list(arrays)}
    text = json.dumps(header, indent=1, allow_nan=False)
    with _replacing(file) as stream, zipfile.ZipFile(stream, "w") as archive:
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
def _replacing(file: File) -> Iterator[IO[bytes]]:
    """A stream whose content takes the file's place once it is complete."""
    if not isinstance(file, str | os.PathLike):
        yield _as_stream(file, "write")
        return
    target = Path(file).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"file {os.fspath(file)!r} exists, and is not a regular file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"file {os.fspath(file)!r} is in a folder that does not exist.")
    draft = target.with_name(f".mistjax-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_stream(file: Any, method: str) -> IO[bytes]:
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise TypeError(f"file must be a path or a binary file, not {type(file).__name__}.")
    return file


@contextlib.contextmanager
def read(file: File, max_bytes: float) -> Iterator["Archive"]:
    if isinstance(file, str | os.PathLike):
        with open(file, "rb") as stream:
            yield Archive(stream, f"file {os.fspath(file)!r}", max_bytes)
    else:
        yield Archive(_as_stream(file, "read"), "file", max_bytes)


class Archive:
    """An open file of a known version. Nothing is unpacked before its size has been checked."""

    def __init__(self, stream: IO[bytes], name: str, max_bytes: float) -> None:
        self._name, self._max_bytes, self._n_bytes = name, max_bytes, 0
        with self._reading("its list of contents"):
            self._zip = zipfile.ZipFile(stream)
        members = self._zip.infolist()
        self._sizes = {member.filename: member.file_size for member in members}
        self.require(_DESCRIPTION in self._sizes, f"it has no {_DESCRIPTION}")
        # zipfile cannot stop the other methods at a given size.
        methods = {member.compress_type for member in members}
        self.require(methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "it is not deflated")
        self.reserve(sum(self._sizes.values()) + (_JSON_COST - 1) * self._sizes[_DESCRIPTION])

        with self._reading(_DESCRIPTION), self._zip.open(_DESCRIPTION) as member:
            self.description = json.loads(member.read(self._sizes[_DESCRIPTION]))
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

    def reserve(self, n_bytes: int) -> None:
        self._n_bytes += n_bytes
        if self._n_bytes > self._max_bytes:
            raise ValueError(
                f"{self._name} unpacks to {self._n_bytes:,} bytes or more, which is above "
                f"max_bytes={self._max_bytes:,}. If you trust it, raise max_bytes."
            )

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
            with self._reading(subject):
                values = np.frombuffer(member.read(n_bytes), dtype)  # the checksum is tested here
                values = values.reshape(found, order="F" if is_transposed else "C")
        return values.astype(dtype.newbyteorder("="), copy=False)

    @contextlib.contextmanager
    def _reading(self, subject: str) -> Iterator[None]:
        try:
            yield
        except _UNREADABLE as error:
            raise self.damaged(f"{subject} cannot be read ({error})") from None


def _has_shape(found: tuple[int, ...], shape: Shape) -> bool:
    return len(found) == len(shape) and all(
        allowed is None or length in np.atleast_1d(allowed)
        for length, allowed in zip(found, shape, strict=True)
    )
