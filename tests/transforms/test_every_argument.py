"""Every array argument under every transformation, against plain calls and finite differences.

The plain calls always run on the kernel, if it covers them. Compiling is dear, so each argument is mapped alone only
on the kernel, and elsewhere all of a call's arguments move together.
"""

import dataclasses
import functools
import inspect
import os
import re
import typing
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_argument import CALLS, STATIC, P
from helpers import close, data, slow_but
from jax.sharding import AxisType, PartitionSpec

import mistjax as mj

pytestmark = pytest.mark.filterwarnings("ignore::mistjax.ConvergenceWarning")
FEW, MANY = 2, P + 2
ON_KERNEL = [key for key in CALLS if not re.search("MIST|minimize|matrix|SLOPE|ordinal", key)]


def plainly(call, arguments):
    with mock.patch.dict(os.environ, MISTJAX_KERNEL=""):
        return jax.device_get(call(arguments))


def stacked(members):
    return jax.tree.map(lambda *values: np.stack(values), *members)


def only(arguments, names):
    return {name: arguments[name] for name in names}


def assert_same(found, expected):
    for actual, wanted in zip(found, expected, strict=True):
        assert actual.shape == wanted.shape
        close(actual, wanted)


def keywords_of(function):
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from typing.get_type_hints(typing.get_args(parameter.annotation)[0])
        else:
            yield name


@pytest.mark.parametrize(
    "functions", [[mj.fit], [mj.fit_path], [mj.cross_validate], [mj.minimize, mj.minimize_path]]
)
def test_every_argument_is_in_some_call(functions):
    calls = [call for call in CALLS.values() if call.function in functions]
    drawn = {name.partition(".")[0] for call in calls for name in call.draws}
    assert {
        name for function in functions for name in keywords_of(function)
    } - STATIC == drawn - STATIC


def test_every_parameter_is_in_some_call():
    drawn = set()
    for call in CALLS.values():
        for keyword, make in call.fixed.items():
            own = [name.partition(".")[2] for name in call.draws if name.startswith(keyword + ".")]
            kind = mj.MIST if keyword == "solver" else make
            drawn |= {(kind, name) for name in own}
    public = [item for item in vars(mj).values() if inspect.isclass(item)]
    for kind in public:
        if issubclass(kind, mj.Family | mj.Penalty | mj.MIST | mj.Surv):
            fields = [
                x for x in dataclasses.fields(kind) if x.init and not x.metadata.get("static")
            ]
            assert {(kind, field.name) for field in fields} <= drawn


ALONE = [(key, name) for key in ON_KERNEL for name in CALLS[key].draws]
QUICK = [("fit", "ridge"), ("fit", "penalty_weights"), ("fit, groups", "l1_ratio")]


@pytest.mark.parametrize(("key", "name"), slow_but(QUICK, ALONE))
def test_each_argument_alone_in_nested_batches_on_the_kernel(key, name):
    call = CALLS[key]
    shared = call.member(0) | ({"max_iter": 0} if name == "init" else {})
    values = [call.member(i)[name] for i in range(FEW * MANY)]
    expected = stacked([plainly(call, shared | {name: value}) for value in values])
    assert any(not np.allclose(x[0], x[1], atol=1e-4) for x in expected), "it has no effect"

    batch = np.reshape(values, (FEW, MANY, *np.shape(values[0])))
    found = jax.vmap(jax.vmap(lambda value: call(shared | {name: value})))(batch)
    assert_same([x.reshape(-1, *x.shape[2:]) for x in found], expected)


# The solvers in JAX meet the other calls' batches under `shard_map`, below.
BATCHED = [(key, "kernel") for key in ON_KERNEL] + [("fit", "portable"), ("minimize", "portable")]


@pytest.mark.parametrize(
    ("key", "either_solver"), slow_but([("fit", "kernel")], BATCHED), indirect=["either_solver"]
)
def test_a_batch_of_some_arguments_inside_a_batch_of_the_others(key, either_solver):
    call = CALLS[key]
    few, many = (
        [only(call.member(2 * i), list(call.draws)[half::2]) for i in range(size)]
        for half, size in enumerate((FEW, MANY))
    )
    expected = stacked([stacked([plainly(call, a | b) for b in many]) for a in few])
    inner = jax.vmap(lambda a, b: call(a | b), (None, 0))
    assert_same(jax.jit(jax.vmap(inner, (0, None)))(stacked(few), stacked(many)), expected)


def moved(call, arguments, steps):
    """The sum of a call's results, with each argument of floats moved along a direction of its own."""
    random, arguments = np.random.default_rng(0), dict(arguments)
    for name, step in sorted(steps.items()):
        value = arguments[name]
        known = (jnp if isinstance(value, jax.Array) else np).nan_to_num(value)
        arguments[name] = value + step * random.uniform(0.5, 1, np.shape(value)) * known
    results = call(arguments)
    weights = [random.normal(size=x.shape) for x in results]
    return sum((w * x).sum() for w, x in zip(weights[:-1], results, strict=False)), results


def no_steps(call):
    return {name: 0.0 for name, x in call.member(0).items() if np.result_type(x).kind == "f"}


@functools.cache
def by_differences(key, *members):
    """Each argument's slope, and the results. Half of the arguments are those of each member."""
    call = CALLS[key]
    arguments = call.member(members[0]) | only(call.member(members[1]), list(call.draws)[::2])

    def total(steps):
        return moved(functools.partial(plainly, call), arguments, no_steps(call) | steps)[0]

    slopes = {name: (total({name: 1e-5}) - total({name: -1e-5})) / 2e-5 for name in no_steps(call)}
    return slopes, plainly(call, arguments)


def assert_slopes(found, expected):
    size = max(np.abs(x).max() for x in expected.values())
    for name, slope in expected.items():
        np.testing.assert_allclose(found[name], slope, rtol=1e-3, atol=1e-5 * size, err_msg=name)


def both_modes(function, steps):
    """The slopes by forward mode and by reverse, and the results. One solver serves all."""
    _, along, results = jax.linearize(function, steps, has_aux=True)
    forward = jax.vmap(along)(dict(zip(steps, np.eye(len(steps)), strict=True)))
    (reverse,) = jax.linear_transpose(along, steps)(1.0)
    return dict(zip(steps, forward, strict=True)), reverse, results


@pytest.mark.parametrize("key", slow_but([], ON_KERNEL))
def test_both_modes_of_derivative_inside_a_scan_on_the_kernel(key):
    call = CALLS[key]

    def step(arguments):
        return both_modes(functools.partial(moved, call, arguments), no_steps(call))

    members = stacked([call.member(0), call.member(2)])
    forward, reverse, found = jax.jit(lambda xs: jax.lax.map(step, xs))(members)
    slopes, expected = stacked([by_differences(key, 0, 0), by_differences(key, 2, 2)])
    assert_same(found, expected)
    assert_slopes(forward, slopes)
    assert_slopes(reverse, slopes)


@pytest.mark.parametrize("key", slow_but([], CALLS))
def test_both_modes_through_a_batch_in_shard_map_inside_a_scan(key):
    """Several devices always mean a solver in JAX. Half of the arguments are replicated."""
    call, names = CALLS[key], list(CALLS[key].draws)
    mesh = jax.make_mesh((2,), ("members",), (AxisType.Auto,))
    whole, split = PartitionSpec(), PartitionSpec("members")

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=(whole, whole, split), out_specs=split)
    @functools.partial(jax.vmap, in_axes=(None, 0, 0))
    def of_member(steps, shared, own):
        return moved(call, shared | own, steps)

    def step(arguments):
        def total(steps):
            totals, results = of_member(steps, *arguments[:2])
            return jnp.sum(totals), results

        return both_modes(total, arguments[2])

    shared = stacked([only(call.member(i), names[1::2]) for i in (0, 2)])
    own = stacked([only(call.member(i), names[::2]) for i in (0, 2, 2, 0)])
    outputs = jax.jit(lambda xs: jax.lax.map(step, xs))(stacked([(shared, own, no_steps(call))]))
    forward, reverse, found = jax.tree.map(lambda x: x[0], jax.device_get(outputs))
    pairs = (0, 0), (2, 2), (0, 2), (2, 0)
    slopes, expected = stacked([by_differences(key, *pair) for pair in pairs])
    assert_same(found, expected)
    for found_slopes in (forward, reverse):
        assert_slopes(found_slopes, {name: x.sum() for name, x in slopes.items()})


@pytest.mark.slow
def test_a_users_functions_under_shard_map():
    mesh, split = jax.make_mesh((2,), ("members",), (AxisType.Auto,)), PartitionSpec("members")
    X, y = data()

    def total(lam, widths):
        def loss(eta, y):
            return jnp.hypot(widths, eta - y)

        return mj.fit(
            X, y, lam, family=loss, penalty=lambda r, lam: lam * jnp.log1p(r / 9)
        ).coef.sum()

    lams = np.array([0.5, 1.0])
    for widths in (
        np.ones(len(y)),
        np.linspace(1, 3, len(y)),
    ):  # the same program, but for a constant
        of_member = jax.vmap(functools.partial(total, widths=widths))
        found = jax.shard_map(of_member, mesh=mesh, in_specs=split, out_specs=split)
        close(jax.jit(found)(lams), of_member(lams))
