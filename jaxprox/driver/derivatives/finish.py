"""Newton steps that finish a solve before it is differentiated.

A point within the tolerance may still have one nonzero too many, and its derivative is then quite another
one, or does not exist. The steps solve N(u) = γ∇f(p) + u − p = 0, with p = prox(u). That is the normal map of
Robinson (1992). Each step stops just past the first kink of the prox, as in the path search of Ralph (1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver.derivatives import ties
from jaxprox.driver.derivatives.frame import Frame
from jaxprox.driver.derivatives.krylov import Limits
from jaxprox.driver.derivatives.linearise import Anchor, gradient_of, kink_between, linearise, prox_jacobian
from jaxprox.driver.derivatives.modes import Map
from jaxprox.driver.derivatives.symmetric import solve_symmetric
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem

_MOST_STEPS = 10  # a solution that has converged is rarely more than two kinks and a tie away
_MOST_SADDLE_STEPS = 50  # a split solve may have settled for a looser tolerance
_TIE_ACCURACY = 1e-4  # a random right side has more than this share along a flat direction
_SHORT = 1e-3  # of u: a move along a flat direction that leaves the residual near its rounding
_GAIN = 1e-3  # what the steps leave of the residual, unless rounding stops them sooner
_LONGEST_PROX = 1e3  # times γ
_PROX_ROUNDINGS = 16  # of u: the error of a prox that sorts or factorises
_SADDLE_ROUNDINGS = 0.5  # the same at a saddle point, where most of u belongs to rows that are not active
_SHRINK, _BRACKET, _MOST_PROBES = 1 / 8, 2**-12, 32  # the search for the kink, and its relative accuracy


class Finished(NamedTuple):
    """The point that the steps reached.

    Attributes:
        x: The point.
        u: The argument of the prox that gives it.
        subgradient: γ times a subgradient of h there.
        residual: The normal map at u, as a vector of the frame.
        doubt: How far each entry of u may be from its exact value, on the vectors of the frame.
    """

    x: PyTree
    u: PyTree
    subgradient: PyTree
    residual: Array
    doubt: Array


class _Iterate(NamedTuple):
    u: PyTree
    x: PyTree
    subgradient: PyTree
    residual: Array


def _evaluated(problem: Problem, frame: Frame, u: PyTree) -> _Iterate:
    """The normal map at u, of f as it is written."""
    p = problem.h.apply_prox(u, frame.steps)
    subgradient = trees.sub(u, p)
    size, slope = norms(frame.flatten(p), frame.flatten(subgradient))
    # u − p has the rounding of p. With a longer step it has just its own, if the prox allows one.
    factor = jnp.clip(jnp.where(slope > 0, size / slope, 1), 1, _LONGEST_PROX)
    far = trees.axpy(factor, subgradient, p)
    back = trees.sub(far, problem.h.apply_prox(far, trees.scale(factor, frame.steps)))
    finer = trees.scale(1 / factor, back)
    change = trees.norm(frame.flatten(trees.sub(finer, subgradient)))
    subgradient = trees.where(change <= _PROX_ROUNDINGS * trees.epsilon(p) * size, finer, subgradient)
    x = frame.uncentred(p)
    pull = frame.times_steps(gradient_of(problem.as_written, x))
    return _Iterate(u, x, subgradient, frame.flatten(trees.add(pull, subgradient)))


def _first_kink(is_straight: Map, wanted: Array, one: Array) -> Array:
    """About the least fraction of a step at which the prox has left its tangent, or 1 unless `wanted`."""

    def going(carry: tuple[Array, ...]) -> Array:
        low, high, count = carry
        return wanted & (high - low > _BRACKET * high) & (count < _MOST_PROBES)

    def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, count = carry
        fraction = jnp.where(low > 0, (low + high) / 2, _SHRINK * high)
        straight = is_straight(fraction)
        return jnp.where(straight, fraction, low), jnp.where(straight, high, fraction), count + 1

    start: tuple[Array, ...] = (0 * one, one, jnp.zeros((), jnp.int32))
    return lax.while_loop(going, probe, start)[1]


def _newton_step(
    problem: Problem,
    frame: Frame,
    last: _Iterate,
    rhs: Array,
    limits: Limits,
    tied: Array,
    damping: Array | None,
    repeats: Array | None,
) -> tuple[PyTree, Array, Array]:
    """The next u, whether it is the last, and the steps of the linear solve.

    If `tied`, the step is taken only if it follows a tie to its end.
    """
    epsilon = trees.epsilon(rhs) * (_PROX_ROUNDINGS if damping is None else _SADDLE_ROUNDINGS)
    at = Anchor(frame, last.x, last.u, damping)
    system = linearise(problem, at)
    result = solve_symmetric(problem, at, system.jacobian(rhs), limits)
    move = rhs + system.descent(system.jacobian(result.solution))
    tangent, start = system.jacobian(move), problem.h.apply_prox(last.u, frame.steps)
    length, slope = norms(move, rhs)
    flat = length > limits.reach / 2
    if damping is None:  # the subgradient is constant along a flat direction, and changes only by its error
        move = jnp.where(flat, tangent, move)
        tangent = system.jacobian(move)

    def along(fraction: Array) -> PyTree:
        return trees.axpy(fraction, frame.unflatten(move, last.u), last.u)

    def is_straight(fraction: Array) -> Array:
        change = trees.sub(problem.h.apply_prox(along(fraction), frame.steps), start)
        rounding = epsilon * (limits.reach + fraction * length)
        return trees.norm(frame.flatten(change) - fraction * tangent) <= jnp.maximum(slope / 2, rounding)

    one = jnp.ones_like(length)
    straight = is_straight(one)
    aimless = straight & flat  # with no kink, x is one of many solutions
    stays = aimless | ~jnp.isfinite(length)
    if repeats is not None:
        stays |= tied & ~(flat & ties.is_by_chance(problem, at, move, repeats))
    fraction = _first_kink(is_straight, ~(straight | stays), one)
    u = trees.where(stays, last.u, along(fraction))
    crossed = kink_between(system.jacobian, prox_jacobian(problem, frame, u), rhs)
    crossed &= length > epsilon * limits.reach  # a shorter step is rounding
    untied = tied & (fraction * length < _SHORT * limits.reach)
    return u, stays | untied | (straight & ~crossed), result.steps


class _Progress(NamedTuple):
    """`tied` says that the residual is small, but that x has a nonzero too many."""

    iterate: _Iterate
    done: Array
    tied: Array
    budget: Array
    steps: Array  # those that are left

    @property
    def going(self) -> Array:
        return (~self.done | self.tied) & (self.budget > 0) & (self.steps > 0)


def finish(
    problem: Problem, frame: Frame, x: PyTree, value: Array, budget: Array, repeats: Array | None = None
) -> Finished:
    """Newton steps from x, where f has this value. Their linear solves take at most `budget` steps in all.

    If they end with a larger residual, the result is x as it was. MINRES cannot follow a flat direction by
    itself, so at a saddle point the steps are damped. They then go about as far along one as u is large.
    With `repeats`, they follow a tie that is there by chance to its end.
    """
    pull = frame.times_steps(gradient_of(problem, x))
    first = _evaluated(problem, frame, trees.sub(frame.centred(x), pull))
    before, slope, size = norms(first.residual, frame.flatten(pull), frame.flatten(first.u))
    # In these variables √(2|f|) is the size of the terms that cancel in each entry of the gradient.
    epsilon = trees.epsilon(x)
    noise = epsilon * (slope + jnp.sqrt(jnp.abs(value) * first.residual.size / 2))
    saddle = frame.signs(x) is not None
    noise = _SADDLE_ROUNDINGS * epsilon * size / 2 if saddle else noise
    target = jnp.maximum(noise, _GAIN * before)

    def is_crowded(iterate: _Iterate) -> Array:
        return jnp.asarray(False) if repeats is None else ties.excess(problem, frame, iterate.u) == 1

    def step(last: _Progress) -> _Progress:
        rhs = jnp.where(last.tied, target * trees.scrambled(first.residual), -last.iterate.residual)
        rhs = jnp.where(last.going, rhs, 0)
        limits = Limits(jnp.where(last.tied, _TIE_ACCURACY, 1) * target, last.budget, size)
        damping = jnp.maximum(trees.norm(rhs) / size, epsilon) if saddle else None
        u, done, steps = _newton_step(problem, frame, last.iterate, rhs, limits, last.tied, damping, repeats)
        iterate = _evaluated(problem, frame, u)
        if saddle:  # a damped step may stop short of the kink that it heads for
            done &= trees.norm(iterate.residual) <= jnp.maximum(2 * target, epsilon * size)
        tied = done & ~last.tied & is_crowded(iterate)
        return _Progress(iterate, done, tied, last.budget - steps, last.steps - 1)

    most = jnp.full_like(budget, _MOST_SADDLE_STEPS if saddle else _MOST_STEPS)
    start = _Progress(first, before <= noise, (before <= noise) & is_crowded(first), budget, most)
    end, done, _, left, _ = lax.while_loop(lambda last: last.going, step, start)
    better = trees.norm(end.residual) <= before + 2 * _PROX_ROUNDINGS * epsilon * size
    end = trees.where(better, end, first)
    doubt = jnp.where(better & done & (left > 0), target, jnp.maximum(before, noise))
    return Finished(end.x, end.u, end.subgradient, end.residual, doubt)
