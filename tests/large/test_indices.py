"""Sizes beyond 32 bits are held or refused. None of these arrays takes memory."""

import jax
import numpy as np
import pytest
import scipy.sparse

import mistjax as mj
from mistjax._designs.sparse import Sparse


@pytest.mark.parametrize("shape", [(2, 2**31), (2**31, 2)])
def test_too_many_rows_or_columns(shape):
    for X in (np.broadcast_to(np.int8(1), shape), scipy.sparse.coo_array(shape)):
        with pytest.raises(ValueError, match="fewer than 2,147,483,647 rows"):
            mj.fit(X, [0.0, 1.0], 0.1)


def test_a_sparse_x_whose_rows_times_columns_pass_32_bits():
    n = p = 70_000
    random = np.random.default_rng(0)
    columns, last = random.normal(size=(n, 2)), np.array([p - 7, p - 1])
    places = np.arange(n).repeat(2), np.tile(last, n)
    X, y = scipy.sparse.coo_array((columns.ravel(), places), (n, p)), columns @ [1, -2]
    fit, small = mj.fit(X, y, 0.1), mj.fit(columns, y, 0.1)
    np.testing.assert_allclose(fit.predict(X), small.predict(columns), atol=1e-5)


@pytest.mark.parametrize(("n_entries", "p"), [(2**31 + 5, 10), (100, 50_000)])
def test_a_gram_matrix_with_places_beyond_32_bits(n_entries, p):
    def traced():
        like = jax.ShapeDtypeStruct
        entries = [like((n_entries,), dtype) for dtype in ("float32", "int32", "int32")]
        X = Sparse(*entries, like((), "int32"), (1000, p))
        return jax.make_jaxpr(Sparse.gram)(X, like((1000,), "float32"), like((p,), "float32"))

    assert f"i64[{n_entries}]" in str(traced())
    with jax.enable_x64(False), pytest.raises(ValueError, match="Enable jax_enable_x64"):
        traced()
