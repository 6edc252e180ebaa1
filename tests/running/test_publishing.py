"""Results are ordinary JAX arrays, however they were made."""

import jax
import numpy as np
import pytest

from mistjax._jax import xla
from mistjax._jax.publishing import publish


@pytest.mark.parametrize("is_direct", [True, False])
def test_published_arrays_are_those_of_device_put(is_direct, monkeypatch):
    matrix = np.arange(12.0).reshape(3, 4)
    views = [matrix.T, matrix[::-1, ::2], np.broadcast_to(matrix[0], (2, 4)), matrix[:0]]
    arrays = [*views, matrix > 3, np.float32(2), np.arange(3)]
    expected = jax.device_put(arrays)
    if is_direct:
        publish(matrix)  # the first call learns the device from `device_put`
        monkeypatch.delattr(jax, "device_put")
    else:
        monkeypatch.delattr(xla, "_direct_put")
    for found, array in zip(publish(arrays), expected, strict=True):
        assert (jax.typeof(found), found.committed) == (jax.typeof(array), array.committed)
        assert found.sharding == array.sharding
        np.testing.assert_array_equal(found, array)
