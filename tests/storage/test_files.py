"""Any binary file serves, and `max_bytes` bounds what loading takes."""

import bz2
import functools
import gzip
import io
import json
import tracemalloc
import zipfile

import jax
import numpy as np
import pytest
from helpers import close, data

import mistjax as mj


@functools.cache
def model():
    mj.save(fit := mj.fit(*data(), 0.1), file := io.BytesIO())
    return fit, file.getvalue()


class Trickle(io.RawIOBase):
    """Like a pipe, it cannot seek, and takes or gives a little at a time."""

    def __init__(self, content=b""):
        self.buffer = io.BytesIO(content)

    def write(self, content):
        return self.buffer.write(content[:100])

    def read(self, size):
        return self.buffer.read(min(size, 100))


@pytest.mark.parametrize("mode", ["wb", "ab"])
@pytest.mark.parametrize("opener", [open, gzip.open, bz2.open])
def test_files_that_append_or_compress(tmp_path, opener, mode):
    fit, content = model()
    for result in (jax.tree.map(lambda x: x[None], fit), fit):
        with opener(tmp_path / "model", mode) as file:
            mj.save(result, file)
    with opener(tmp_path / "model", "rb") as file:
        assert file.read().endswith(content)
        np.testing.assert_array_equal(mj.load(file).coef, fit.coef, strict=True)


def test_a_file_that_cannot_seek():
    fit, content = model()
    mj.save(fit, pipe := Trickle())
    assert pipe.buffer.getvalue() == content
    close(mj.load(Trickle(content)).coef, fit.coef, 0)
    close(mj.load(gzip.open(Trickle(gzip.compress(content)))).coef, fit.coef, 0)  # noqa: SIM115


def rewritten(change=lambda name, array: array, description=(), n_more_members=0):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(model()[1])) as old, zipfile.ZipFile(file, "w", 8) as new:
        new.writestr(
            "model.json", json.dumps(json.loads(old.read("model.json")) | dict(description))
        )
        for name in old.namelist()[1:]:
            with new.open(name, "w") as member:
                np.save(member, change(name[:-4], np.load(io.BytesIO(old.read(name)))))
        for i in range(n_more_members):
            new.writestr(str(i), "")
    return file


def batch_of(shape, p, byte_order="<"):
    def change(name, array):
        lead = shape if name in ("lam", "coef") else (1,) * len(shape)
        return np.zeros(lead + (p,) * array.ndim, array.dtype.newbyteorder(byte_order))

    return rewritten(change)


@pytest.mark.parametrize(
    "make",
    [
        lambda: batch_of((1, 300), 1000),
        lambda: batch_of((50_000,), 1),
        lambda: batch_of((), 50_000, ">"),
        lambda: rewritten(description={"more": [[{}]] * 20_000}),
        lambda: rewritten(description={"more": "😀" + "a" * 10**6}),
        pytest.param(lambda: rewritten(n_more_members=5000), marks=pytest.mark.slow),
        lambda: gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(bytes(4 * 10**6) + model()[1]))),
    ],
)
def test_loading_stays_within_any_limit(make):
    file, loaded = make(), None
    mj.load(io.BytesIO(model()[1]))  # for what it imports
    for limit in (10**6 * 2**k for k in range(7)):
        tracemalloc.start()
        try:
            loaded = mj.load(file, max_bytes=limit)
        except ValueError as error:
            assert "max_bytes" in str(error)  # noqa: PT017
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < limit
        if loaded is not None:
            break
    assert sum(x.nbytes for x in jax.tree.leaves(loaded) if isinstance(x, jax.Array)) < limit
