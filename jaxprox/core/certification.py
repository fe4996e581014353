"""The threshold for a point that looks converged, from a few gradients near it.

The method's L says little of the curvature at x: it may be given, left over from the start, or raised by a
kink. So a verdict rests on up to three probes, each a gradient at a shifted point:

1. The *response*: every entry of x changes a little, in proportion to its size.
2. The *noise*, if the point fails for all that: every entry changes in its last digits.
3. The *far probe*, if some gradient is exactly zero: it tells a flat f from one that has underflowed.

On working sets a gradient on all columns is much of the whole cost. There, a quadratic f first gets the response
of its Hessian's diagonal. That is free, and gives a test that is no weaker.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import componentwise, stopping, trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.problem import Problem
from jaxprox.core.reductions import norms, sums
from jaxprox.core.stopping import Sizes, Tolerance, Units
from jaxprox.stepping.state import State

_DIAGONAL, _RESPONSE, _NOISE, _FAR, _DONE = range(5)
_LEAST_TRUSTED_RATIO = 64  # L may exceed the curvature along x this many times, or 2√n, and still be honest
_LEAST_MARGIN = 1e-3  # a component asks for no more than this factor of progress before the next look
_NEAR_UNDERFLOW = 1e3  # times the least normal number: a curvature below this may have lost its gradient


class Claim(NamedTuple):
    """A point to judge. `stalled` says that it has made no progress in the `steps` since `earlier`."""

    state: State
    value: Array
    gradient: PyTree
    sizes: Sizes
    earlier: PyTree
    steps: Array
    stalled: Array


class Judgement(NamedTuple):
    """What the probes showed.

    Attributes:
        threshold: The threshold for the Euclidean residual.
        scale: The scale of the scaled norm.
        trust: The share of L that the curvature at x bears out, between 0 and 1.
        moving: Whether a component that fails its test is still making progress.
        underflow: Whether the gradient is too near underflow to certify anything.
    """

    threshold: Array
    scale: Array
    trust: Array
    moving: Array
    underflow: Array


class _Probes(NamedTuple):
    stage: Array
    response: PyTree
    noise: PyTree
    judgement: Judgement


def _ratio(allowed: Array, residual: Array) -> Array:
    return jnp.where(residual == 0, jnp.inf, jnp.nan_to_num(allowed / residual))


def _response_direction(tolerance: Tolerance, claim: Claim) -> PyTree:
    """x with a random factor on each entry, plus a trace of x0 to give a zero solution a scale."""
    state = claim.state
    at_zero = claim.stalled & (stopping.zero_floor(claim.sizes, True) > 0)
    trace = jnp.where(at_zero, 1, componentwise.component_rtol(tolerance.relative(state)))
    factors = jax.tree.map(lambda noise: 1 + noise / 2, trees.scrambled(state.x))
    return trees.multiply(factors, trees.axpy(trace, state.origin.x, state.x))


def _trust(units: Units, claim: Claim, direction: PyTree, response: PyTree) -> tuple[Array, Array]:
    """The share of L that the response bears out, and the Euclidean norm of the response."""
    state = claim.state
    euclidean, change, distance = norms(
        response, units.metric.standardise(response), stopping.scaled_size(units, state, direction)
    )
    share = max(_LEAST_TRUSTED_RATIO, 2 * trees.size(state.x) ** 0.5) * change / (state.lipschitz * distance)
    flat = (change == 0) & (claim.sizes.euclidean.gradient == 0)
    share = jnp.where(jnp.isnan(share), 0, jnp.minimum(share, 1))
    return jnp.where(flat | (distance == 0), 1, share), euclidean


def _entries(units: Units, claim: Claim, response: PyTree, noise: PyTree) -> componentwise.Entries:
    state = claim.state

    def scaled(gradient: PyTree) -> PyTree:
        return trees.modulus(units.metric.standardise(gradient))

    def known(change: PyTree) -> PyTree:
        """A probe that left the domain of f shows nothing."""
        return jax.tree.map(lambda leaf: jnp.where(leaf < jnp.inf, leaf, 0), scaled(change))

    size = stopping.scaled_size(units, state, state.x)
    return componentwise.Entries(
        residual=scaled(trees.add(claim.gradient, state.subgradient)),
        gradient=scaled(claim.gradient),
        response=known(response),
        noise=known(noise),
        rounding=trees.scale(trees.epsilon(state.x) / 2 * state.lipschitz, size),
        travel=trees.scale(
            state.lipschitz, trees.modulus(stopping.scaled_travel(units, state, claim.earlier))
        ),
    )


def _count(flags: PyTree) -> Array:
    return sums(jax.tree.map(lambda leaf: leaf.astype(jnp.float32), flags))[0]


def judge(
    problem: Problem, tolerance: Tolerance, units: Units, claim: Claim, wanted: Array, exact: bool
) -> Judgement:
    """The judgement on a claim. If `wanted`, it probes a point that has stalled or would pass on trust.

    `exact` says that the units are the diagonal of the Hessian, and that a search has found L.
    """
    state, gradient, sizes = claim.state, claim.gradient, claim.sizes
    x, limits, no = state.x, jnp.finfo(state.lipschitz.dtype), jnp.asarray(False)
    epsilon, tiny, rtol = float(limits.eps), float(limits.tiny), tolerance.relative(state)
    length, far = epsilon**0.5, tiny**-0.6  # a far probe shows a curvature down to tiny^1.6
    residual = sizes.euclidean.residual

    def normwise(trust: Array, noise: Array) -> tuple[Array, Array]:
        allowed, scale = tolerance.scaled_threshold(units, state, sizes, trust, noise, claim.stalled)
        return _ratio(allowed, sizes.scaled.residual), scale

    def vanished(response: PyTree) -> PyTree:
        return jax.tree.map(
            lambda g, r, s: (g == 0) & (r == 0) & (s == 0), gradient, response, state.subgradient
        )

    def probe(last: _Probes) -> _Probes:
        stage, signs = last.stage, trees.scrambled(x)
        direction, unseen = _response_direction(tolerance, claim), vanished(last.response)
        shift = trees.where(
            stage == _NOISE,
            trees.multiply(trees.scale(4 * epsilon, signs), x),
            trees.scale(length, direction),
        )
        distant = jax.tree.map(
            lambda u, s, leaf: jnp.where(u, far * s, 0).astype(leaf.dtype), unseen, signs, x
        )
        moved = trees.add(x, trees.where(stage == _FAR, distant, shift))

        def measured() -> PyTree:
            return trees.sub(problem.gradient_at(problem.point(moved)), gradient)

        free = stage == _DIAGONAL
        change = lax.cond(free, lambda: units.metric.apply(shift), measured) if exact else measured()
        response = trees.where(stage <= _RESPONSE, trees.scale(1 / length, change), last.response)
        noise = trees.where(stage == _NOISE, change, last.noise)
        trust, reaction = _trust(units, claim, direction, response)
        trust = jnp.where(free, 1, trust)
        entries = _entries(units, claim, response, noise)
        margin, scale = normwise(trust, trees.norm(entries.noise))
        shared_noise = jnp.where(
            claim.stalled & (tolerance.rtol is None), 8 * epsilon * trust * sizes.scaled.size, 0
        )
        least, moving = componentwise.least_margin(entries, rtol, scale, claim.steps, shared_noise)
        lost = jax.tree.map(
            lambda u, c: u & (c != 0) & (jnp.abs(c) < far * _NEAR_UNDERFLOW * tiny), unseen, change
        )
        strength = jnp.fmax(jnp.maximum(sizes.euclidean.gradient, residual * trust), reaction)
        underflow = (
            (strength > 0) & (strength < tiny / epsilon) & (stopping.zero_floor(sizes, claim.stalled) == 0)
        )
        underflow |= (stage == _FAR) & (_count(lost) > 0)

        passes = margin >= 1
        margin = jnp.where(passes, jnp.minimum(margin, jnp.maximum(least, _LEAST_MARGIN)), margin)
        threshold = jnp.where(
            underflow, state.number(tolerance.atol), tolerance.threshold(state, sizes, margin)
        )
        following = jnp.where((stage < _FAR) & (margin >= 1) & (_count(vanished(response)) > 0), _FAR, _DONE)
        following = jnp.where(
            (stage == _RESPONSE) & (passes | claim.stalled) & (margin < 1), _NOISE, following
        )
        following = jnp.where(free & (margin < 1), _RESPONSE, following)
        judgement = Judgement(threshold, scale, trust, moving, underflow)
        return _Probes(following.astype(jnp.int32), response, noise, judgement)

    margin, scale = normwise(state.number(1), state.number(0))
    threshold = tolerance.threshold(state, sizes, margin)
    absolute = (residual <= state.number(tolerance.atol)) & (state.number(tolerance.atol) > 0)
    wanted &= ~absolute & ((residual <= threshold) | claim.stalled | (residual < stopping.near_underflow(x)))
    start = _Probes(
        jnp.where(wanted, _DIAGONAL if exact else _RESPONSE, _DONE).astype(jnp.int32),
        trees.zeros_like(gradient),
        trees.zeros_like(gradient),
        Judgement(threshold, scale, state.number(1), no, no),
    )
    return lax.while_loop(lambda last: last.stage < _DONE, probe, start).judgement
