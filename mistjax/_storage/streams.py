"""Paths and binary file objects of any kind, as the seekable streams that a zip needs."""

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

File = str | os.PathLike[str] | IO[bytes]

CHUNK = 2**16  # bytes that are read or written at a time


@contextlib.contextmanager
def writing(file: File) -> Iterator[IO[bytes]]:
    """A stream whose content reaches the file once it is complete."""
    if isinstance(file, str | os.PathLike):
        with _replacing(file) as stream:
            yield stream
        return
    # A zip is written by seeking back, which a file that appends or compresses only seems to do.
    _require_binary(file, "write")
    yield (draft := io.BytesIO())
    _write_all(file, draft.getbuffer())


@contextlib.contextmanager
def _replacing(file: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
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


def _write_all(file: Any, content: memoryview) -> None:
    while content:
        count = file.write(chunk := bytes(content[:CHUNK]))
        if count == 0 or (count is None and isinstance(file, io.RawIOBase)):
            raise BlockingIOError("file would not take the whole model. Make it blocking.")
        # An unbuffered file may take only a part. Other objects count otherwise, or not at all.
        content = content[count if isinstance(file, io.RawIOBase) else len(chunk) :]
    if hasattr(file, "flush"):
        file.flush()


@contextlib.contextmanager
def reading(file: File, reserve: Callable[[int], None]) -> Iterator[IO[bytes]]:
    """The whole file. `reserve` is told of the memory that a copy of it takes."""
    with contextlib.ExitStack() as stack:
        if isinstance(file, str | os.PathLike):
            file = stack.enter_context(open(file, "rb"))
        _require_binary(file, "read")
        yield file if _seeks_freely(file) else _copied(file, reserve)


def _seeks_freely(file: Any) -> bool:
    """Others that say so may read all again for each seek, or fail to go back."""
    is_on_disk = isinstance(getattr(file, "raw", file), io.FileIO)
    return isinstance(file, io.BytesIO) or (is_on_disk and file.readable() and file.seekable())


def _copied(file: Any, reserve: Callable[[int], None]) -> IO[bytes]:
    with contextlib.suppress(AttributeError, OSError):
        if file.tell():
            file.seek(0)
    copy = io.BytesIO()
    while chunk := file.read(CHUNK):
        reserve(2 * len(chunk))  # a buffer that grows may be moved
        copy.write(chunk)
    return copy


def _require_binary(file: Any, method: str) -> None:
    if not hasattr(file, method) or isinstance(getattr(file, "file", file), io.TextIOBase):
        raise TypeError(f"file must be a path or a binary file, not {type(file).__name__}.")


class Metered:
    """A stream that tells `on_read` how much is about to be read."""

    def __init__(self, stream: IO[bytes], on_read: Callable[[int], None] | None) -> None:
        self._stream, self.on_read = stream, on_read
        self.seek, self.tell = stream.seek, stream.tell

    def seekable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if self.on_read is not None and size > 0:
            self.on_read(size)
        return self._stream.read(size)
