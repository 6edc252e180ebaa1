"""The second-order finish: Newton's method on the support that soft thresholding has found.

It minimizes the same surrogate. A step ends where a coefficient reaches 0 or a bound, and after
a full step the features that violate their conditions are let in, as in an active-set method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mistjax._jax.batching import batch_any
from mistjax._jax.loops import cond, while_loop
from mistjax._jax.numerics import epsilon, lane_max, reduce_lanes
from mistjax._problem.blockwise import Blockwise
from mistjax._problem.problem import Problem
from mistjax._solvers.portable.aim import Aim
from mistjax._solvers.portable.curvature import Curvature, Hessian
from mistjax._solvers.portable.factorization import least_shift
from mistjax._solvers.portable.quadratic import Proposal
from mistjax._solvers.shared.lanes import Distance, Lanes

_MOST_STEPS, _MOST_TRIALS = 50, 400
_UNDAMPED = 0.1  # damping that holds less of the residual leaves a step as long as Newton's own
_OF_GRADIENT, _OF_CHANGE = 64, 4  # roundings, within which a violation or a rise is none
_LONGER = 16  # times its step, which may serve since the tangent lies above a concave penalty
_SHORTER, _SHORT = 4, 0.05  # a failed step is divided by the one until it is the other
_RISE = 32  # of the shift, where the system has turned out indefinite


class _Finish(NamedTuple):
    coef: Array
    n_steps: Array
    is_complete: Array  # whether it ended on a full step, with no feature waiting to enter
    substance: Array  # near 0 if that step lay where the system is singular, and so is noise


class _State(NamedTuple):
    finish: _Finish
    gradient: Array  # of the surrogate's smooth part
    direction: Array
    length: Array  # the share of `direction` to try next; 0 asks for a new direction
    shift: Array  # added to the system, as a share of its diagonal
    is_convexified: Array
    may_enter: Array
    live: Array
    n_trials: Array


def refine(
    problem: Problem, curvature: Curvature, hessian: Hessian, lanes: Lanes, aim: Aim, last: Proposal
) -> tuple[Curvature, Proposal]:
    """Go on from thresholding where that was slow, or where its residual proves too little."""
    if not problem.regularizer.has_support:
        return curvature, last
    point, (coef, foretold, n_steps, _) = lanes.point, last
    proposed = lanes._replace(point=point._replace(coef=coef, gradient=foretold))
    curvature, inverse_norm = curvature.probed(problem, proposed, aim.is_near_end)
    is_slow = n_steps >= hessian.most_steps
    is_in_need = is_slow | (aim.is_near_end & aim.is_ill_conditioned(inverse_norm))
    budget = jnp.where(is_in_need, jnp.minimum(aim.n_steps - n_steps, _MOST_STEPS), 0)

    def finished() -> tuple[Array, ...]:
        start = jnp.where(jnp.isfinite(coef), coef, point.coef)
        end = _finish(problem.blockwise, hessian, lanes, start, budget)
        # Unless the surrogate is the objective itself, the whole move is Newton's step.
        move = end.coef - (start if problem.loss.is_quadratic else point.coef)
        length = lane_max(jnp.abs(move)) * jnp.clip(end.substance, 0, 1)
        is_undamped = lanes.damping * length <= _UNDAMPED * lanes.kkt * problem.stopping.scale
        return end.coef, end.n_steps, jnp.where(end.is_complete & is_undamped, length, jnp.inf)

    unfinished = coef, jnp.zeros_like(budget), jnp.full_like(lanes.lam, jnp.inf)
    coef, n_more, length = cond(batch_any(budget > 0), finished, lambda: unfinished)
    foretold = jnp.where(budget > 0, jnp.nan, foretold)
    return curvature, Proposal(coef, foretold, n_steps + n_more, Distance(inverse_norm, length))


def _finish(
    regularizer: Blockwise, hessian: Hessian, lanes: Lanes, start: Array, budget: Array
) -> _Finish:
    """Take at most `budget` steps in each lane, from `start`, on the surrogate about `lanes`."""
    lam, eps = lanes.lam, epsilon(start)

    def multiply(v: Array) -> Array:
        return hessian.multiply(v) + lanes.damping * v

    def violations(coef: Array, gradient: Array) -> tuple[Array, Array]:
        """The least subgradient, and where it would move a coefficient from 0 or from a bound."""
        force = regularizer.least_subgradient(coef, gradient, lam)
        is_real = jnp.abs(force) > _OF_GRADIENT * eps * jnp.abs(gradient)
        is_real &= ~regularizer.support(coef, lam)
        return force, is_real & (regularizer.groups is None)  # a group enters by thresholding

    def try_step(state: _State) -> _State:
        coef, is_new = state.finish.coef, state.live & (state.length == 0)
        force, violates = violations(coef, state.gradient)
        free = regularizer.support(coef, lam) | (violates & state.may_enter)
        force, shift = jnp.where(free, force, 0), state.shift * hessian.diagonal
        penalty = regularizer.hessian(coef, lam, state.is_convexified)
        penalty = penalty._replace(diagonal=penalty.diagonal + lanes.damping + shift)
        direction = jnp.where(is_new, -hessian.solve(penalty, free, force, is_new), state.direction)

        edge, room = _room(regularizer, coef, direction, force, lam)
        length = jnp.where(is_new, jnp.where(state.is_convexified, _LONGER, 1), state.length)
        trial = jnp.where(room <= length, edge, coef + length * direction)
        move, terms = trial - coef, regularizer.terms(coef, lam)
        image = multiply(move)
        change, size, slope, shifted, is_cut, nearest = reduce_lanes(
            sums=[
                (state.gradient + image / 2) * move + (regularizer.terms(trial, lam) - terms),
                terms + jnp.abs(state.gradient * move),
                force * direction,
                shift * direction**2,
            ],
            maxima=[(room <= length).astype(lam.dtype), -jnp.where(room > 0, room, jnp.inf)],
        )
        is_sound = slope <= 0  # not if the system was indefinite, when it is NaN
        accepted = state.live & is_sound & (change <= _OF_CHANGE * eps * size)
        coef = jnp.where(accepted, trial, coef)
        gradient = jnp.where(accepted, state.gradient + image, state.gradient)

        is_full = accepted & (length == 1) & (is_cut == 0) & ~state.is_convexified
        is_complete = is_full & (lane_max(violations(coef, gradient)[1].astype(lam.dtype)) == 0)
        shorter = jnp.where(length > _SHORT, jnp.maximum(length / _SHORTER, -nearest), -nearest)
        shorter = jnp.where(length > -nearest, shorter, length / _SHORTER)
        is_concave = regularizer.is_curved & ~state.is_convexified
        n_steps = state.finish.n_steps + is_new
        is_retried = is_sound & ~accepted
        is_over = jnp.where(is_retried, shorter < eps, n_steps >= budget)
        substance = jnp.where(accepted & (slope < 0), 1 + shifted / slope, state.finish.substance)
        return _State(
            _Finish(coef, n_steps, state.finish.is_complete | is_complete, substance),
            gradient,
            jnp.where(is_sound, direction, 0),
            length=jnp.where(is_retried, shorter, 0),
            shift=jnp.where(is_sound | is_concave, state.shift, _RISE * state.shift),
            is_convexified=~accepted & (state.is_convexified | (~is_sound & is_concave)),
            may_enter=jnp.where(accepted, is_full | state.is_convexified, state.may_enter),
            live=state.live & ~is_complete & ~is_over & (state.n_trials + 1 < _MOST_TRIALS),
            n_trials=state.n_trials + 1,
        )

    never, zeros = jnp.zeros(lam.shape, bool), jnp.zeros_like(lam)
    first = _State(
        _Finish(start, jnp.zeros_like(budget), never, zeros + 1),
        lanes.point.gradient + multiply(start - lanes.point.coef),
        jnp.zeros_like(start),
        length=zeros,
        shift=zeros + least_shift(start),
        is_convexified=never,
        may_enter=never,
        live=budget > 0,
        n_trials=jnp.int32(0),
    )
    return while_loop(lambda state: batch_any(state.live), try_step, first).finish


def _room(
    regularizer: Blockwise, coef: Array, direction: Array, force: Array, lam: Array
) -> tuple[Array, Array]:
    """The kink or bound that each coefficient is heading for, and the step that takes it there."""
    edge = jnp.where(direction > 0, jnp.inf, -jnp.inf).astype(coef.dtype)
    if regularizer.lower is not None and regularizer.upper is not None:
        edge = jnp.where(direction > 0, regularizer.upper, regularizer.lower)
    side = jnp.where(coef != 0, coef, -force)
    edge = jnp.where(regularizer.has_kink(lam) & (jnp.sign(side) * direction < 0), 0, edge)
    room = jnp.where(direction != 0, (edge - coef) / direction, jnp.inf)
    if (groups := regularizer.groups) is None:
        return edge, room
    inward = -groups.total(coef * direction)
    is_closing = (inward > 0) & (lam * regularizer.weight > 0)
    group_room = jnp.where(is_closing, groups.total(coef**2) / inward, jnp.inf)
    return jnp.where(group_room < room, 0, edge), jnp.minimum(room, group_room)
