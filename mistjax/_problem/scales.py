"""The units of parameters that nobody has standardized, from products of the Hessian with random signs.

Each round rescales so that the Hessian's rows have like norms, as Ruiz's equilibration does. The
norms are noisy, and noise in a scale slows every step. So only what stands clear of it is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mistjax._families.base import Operator
from mistjax._jax.batching import batch_any
from mistjax._jax.loops import fori_loop, while_loop
from mistjax._jax.numerics import reduce_lanes
from mistjax._penalties.thresholding import soft_threshold

PROBES = 4  # in a round
_MOST_ROUNDS = 10
# Of the log of a row's norm, from so few probes: nearly twice the variance of its noise, and how
# far noise can carry one row in thousands.
_NOISE, _FAR = 0.28, 2.3
_BOLDNESS = 1.3  # large columns fill the rows of small ones, and so hide part of the spread
_LONGEST, _SETTLED = 7, 1.3  # changes of a log scale: the most in a round, and one that ends them


class Scales(NamedTuple):
    metric: Array  # the Hessian's diagonal, roughly, over its geometric mean
    level: Array  # that mean; 0 if no row could be measured
    n_probes: Array

    @property
    def diagonal(self) -> Array:
        return self.metric * jnp.where(self.level > 0, self.level, 1)


def measure_scales(
    multiply: Operator,
    metric: Array,
    seed: ArrayLike = 0,
    most_probes: ArrayLike = PROBES * _MOST_ROUNDS,
) -> Scales:
    """From `metric` on, for each lane. A row that is 0 or NaN keeps its scale."""
    most_probes = jnp.minimum(most_probes, PROBES * _MOST_ROUNDS)

    def is_live(state: tuple[Scales, Array]) -> Array:
        return state[1] & (state[0].n_probes + PROBES <= most_probes)

    def improve(state: tuple[Scales, Array]) -> tuple[Scales, Array]:
        (metric, level, n_probes), live = state[0], is_live(state)
        root = jnp.sqrt(metric)

        def add_probe(i: Array, norms: Array) -> Array:
            signs = random_signs(metric, seed + n_probes + jnp.int32(i))
            return jnp.hypot(norms, multiply(signs / root) / root)

        logs = jnp.log(fori_loop(0, PROBES, add_probe, jnp.zeros_like(metric)) / PROBES**0.5)
        is_known = jnp.isfinite(logs)
        logs = jnp.where(is_known, logs, 0)
        count, total, squares = reduce_lanes([is_known.astype(logs.dtype), logs, logs**2])
        live &= count > 0
        mean = total / count
        logs, variance = logs - mean, squares / count - mean**2
        trust = 1 - _NOISE / jnp.maximum(variance, _NOISE)
        change = _BOLDNESS * (trust * logs + (1 - trust) * soft_threshold(logs, _FAR))
        change = jnp.where(is_known & live, jnp.clip(change, -_LONGEST, _LONGEST), 0)
        n_probes += PROBES * is_live(state).astype(jnp.int32)
        scales = Scales(metric * jnp.exp(change), jnp.where(live, jnp.exp(mean), level), n_probes)
        return scales, reduce_lanes(maxima=[jnp.abs(change)])[0] > _SETTLED

    zeros = jnp.zeros_like(metric[0, 0])
    first = Scales(metric, zeros, zeros.astype(jnp.int32)), zeros == 0
    return while_loop(lambda state: batch_any(is_live(state)), improve, first)[0]


def random_signs(like: Array, seed: Array | int) -> Array:
    """For one seed, or one for each lane."""
    signs = jnp.where(hashed(len(like), seed) >> 31 == 0, 1, -1)
    return signs.astype(like.dtype).reshape(len(like), 1, -1)


def hashed(size: int, seed: Array | int) -> Array:
    """Random bits, by a hash that compiles in a fraction of the time that `jax.random` takes."""
    places = jnp.arange(size, dtype=jnp.uint32)
    bits = jnp.add.outer(places, (jnp.uint32(seed) + 1) * jnp.uint32(0x9E3779B9))
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    return bits
