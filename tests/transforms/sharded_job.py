"""Run by test_sharding.py, in processes that have several CPU devices between them."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )

import oracle  # noqa: E402

import mistjax as mj  # noqa: E402


def by_rows(array, axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,))
    return jax.make_array_from_callback(
        array.shape, NamedSharding(mesh, P("rows")), lambda index: array[index]
    )


def run_without_gathering(function, X, *rest):
    compiled = jax.jit(function).lower(X, *rest).compile()
    assert "all-reduce" in compiled.as_text()
    for shape in re.findall(r"= \(?\w+\[([\d,]+)\]\S* all-gather", compiled.as_text()):
        assert np.prod([int(size) for size in shape.split(",")]) < X.size / 8, f"gathered {shape}"
    return compiled(X, *rest)


X, y = oracle.make_data("binomial", n=48, p=100)
if len(sys.argv) > 1:
    fit = mj.fit(
        by_rows(X[:, :6], AxisType.Explicit), by_rows(y, AxisType.Explicit), 0.05, family="binomial"
    )
    assert oracle.kkt(fit, X[:, :6], y, "binomial") < 1.1e-6
else:
    rows = by_rows(X, AxisType.Auto), by_rows(y, AxisType.Auto)
    fit = run_without_gathering(lambda X, y: mj.fit(X, y, 0.05, family="binomial"), *rows)
    assert oracle.kkt(fit, X, y, "binomial") < 1.1e-6

    Xs, ys = map(
        np.array, zip(*(oracle.make_data("gaussian", seed=seed) for seed in range(4)), strict=True)
    )
    for axis_type in (AxisType.Auto, AxisType.Explicit):
        lanes = by_rows(Xs, axis_type), by_rows(ys, axis_type)
        with jax.set_mesh(lanes[0].sharding.mesh):
            fits = run_without_gathering(jax.vmap(lambda X, y: mj.fit(X, y, 0.1)), *lanes)
        assert max(map(oracle.kkt, jax.device_get(fits), Xs, ys)) < 1.1e-6
print("sharded fits are stationary")
