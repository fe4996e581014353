"""The threshold for a point that appears to have converged, from a few gradients near it.

The method's L says little about the curvature at x: it may be given by the user, left over from the start, or
raised by a kink. So the termination check makes up to three *probes*, each a gradient at a shifted point:

1. The Hessian-vector product (HVP), by a finite difference: each entry of x changes in proportion to its
   size.
2. The noise of the gradient, if the point then fails: each entry changes in its last digits.
3. The far probe, if some gradient entry is exactly zero: it tells a flat f from one that has underflowed.

If h has an equation, the curvature and the noise are those within it (`equations.py`).

With working sets, a gradient on all columns is much of the whole cost. There, a quadratic f is first tested
with the diagonal of its Hessian in the HVP. That is free, and the test is no weaker.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.reductions import norms, sums
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.problem import Problem
from jaxprox.stepping.state import State
from jaxprox.termination import componentwise
from jaxprox.termination.equations import tangent_gradient, tangent_move
from jaxprox.termination.norms import Reference, Sizes, least_gradient, scaled_size, scaled_travel
from jaxprox.termination.normwise import scaled_threshold, zero_floor
from jaxprox.termination.tolerance import Tolerance, component_rtol, headroom_of
from jaxprox.termination.underflow import far_shift, is_faint, is_lost, near_underflow

_DIAGONAL, _HVP, _NOISE, _FAR, _DONE = range(5)
_MOST_OVERESTIMATE = 64  # L may exceed the curvature along x this many times, or 2√n, by chance alone
_LEAST_HEADROOM = 1e-3  # one component can lower the threshold by at most this factor until the next check


class Measurement(NamedTuple):
    """A point to check.

    Attributes:
        reference: The scales of the variables.
        state: x, with L and the metric that bound the curvature of f. Its subgradient includes each Kᵀy.
        gradient: ∇f(x).
        sizes: The norms there.
        most: A bound on the threshold for the Euclidean residual.
        earlier: An earlier point.
        steps: The steps since then.
        stalled: Whether they have made no progress.
        terms: For a split problem, the scaled moduli of ∇f(x) and of the terms of each Kᵀy, summed.
        hidden: For a split problem, the residual that rounding hides from its steps, like `terms`.
    """

    reference: Reference
    state: State
    gradient: PyTree
    sizes: Sizes
    most: Scalar
    earlier: PyTree
    steps: Array
    stalled: Array
    terms: PyTree = None
    hidden: PyTree = None


class Form(NamedTuple):
    """Which probes suit the problem and its method.

    Attributes:
        exact: The reference metric is the diagonal of the Hessian, and a line search has found L.
        tangent: h has an equation, and a line search can lower L to the curvature within it.
    """

    exact: bool = False
    tangent: bool = False


class ProbeResult(NamedTuple):
    """What the probes showed.

    Attributes:
        threshold: The threshold for the Euclidean residual.
        scale: What `rtol` multiplies in the scaled norm.
        curvature_ratio: The fraction of L that the measured curvature at x justifies, between 0 and 1.
        moving: Whether a component that fails its test is still making progress.
        underflow: Whether the gradient is too near underflow to certify anything.
    """

    threshold: Array
    scale: Array
    curvature_ratio: Array
    moving: Array
    underflow: Array


class _Probes(NamedTuple):
    stage: Array
    hvp: PyTree
    noise: PyTree
    result: ProbeResult


def _hvp_direction(tolerance: Tolerance, at: Measurement) -> PyTree:
    """x with a random factor on each entry, plus a little of x0 to give a scale to entries that tend to 0.

    An exact zero stays. Moving it could show a curvature in other variables that they do not have at x.
    """
    state, at_zero = at.state, at.stalled & (zero_floor(at.sizes, True) > 0)
    trace = jnp.where(at_zero, 1, component_rtol(tolerance.relative(state)))
    factors = jax.tree.map(lambda noise: 1 + noise / 2, trees.scrambled(state.x))
    start = jax.tree.map(lambda x0, x: jnp.where(x == 0, 0, x0), state.origin.x, state.x)
    return trees.multiply(factors, trees.axpy(trace, start, state.x))


def _vanished(at: Measurement, hvp: PyTree) -> PyTree:
    """The entries in which the gradient, the HVP and the subgradient are all exactly zero."""
    return jax.tree.map(
        lambda g, r, s: (g == 0) & (r == 0) & (s == 0), at.gradient, hvp, at.state.subgradient
    )


def _any(*flags: PyTree) -> list[Array]:
    return [total > 0 for total in sums(*jax.tree.map(lambda leaf: leaf.astype(jnp.float32), flags))]


def _shift(at: Measurement, last: _Probes, near: PyTree) -> PyTree:
    """The change of x for this stage. `near` is the one for the HVP."""
    x, digits = at.state.x, ROUNDINGS / 2 * trees.epsilon(at.state.x)  # enough to renew every rounding error
    tiny = trees.multiply(trees.scale(digits, trees.scrambled(x)), x)
    distant = jax.tree.map(
        lambda unseen, far: jnp.where(unseen, far, 0), _vanished(at, last.hvp), far_shift(x)
    )
    return trees.where(last.stage == _FAR, distant, trees.where(last.stage == _NOISE, tiny, near))


def _curvature_ratio(at: Measurement, change: Array, distance: Array) -> Array:
    """The fraction of L that is justified if the gradient changes this much over this scaled `distance`."""
    state = at.state
    ratio = max(_MOST_OVERESTIMATE, 2 * trees.size(state.x) ** 0.5) * change / (state.lipschitz * distance)
    flat = (change == 0) & (at.sizes.euclidean.gradient == 0)
    ratio = jnp.where(jnp.isnan(ratio), 0, jnp.minimum(ratio, 1))
    return jnp.where(flat | (distance == 0), 1, ratio)


def _entries(at: Measurement, hvp: PyTree, noise: PyTree) -> componentwise.Entries:
    reference, state = at.reference, at.state

    def scaled(gradient: PyTree) -> PyTree:
        return trees.modulus(reference.metric.standardise(gradient))

    def known(change: PyTree) -> PyTree:
        """A probe that left the domain of f counts as no change of the gradient."""
        return jax.tree.map(lambda leaf: jnp.where(leaf < jnp.inf, leaf, 0), scaled(change))

    residual = scaled(trees.add(at.gradient, state.subgradient))
    return componentwise.Entries(
        residual=residual if at.hidden is None else jax.tree.map(jnp.maximum, residual, at.hidden),
        gradient=scaled(at.gradient) if at.terms is None else at.terms,
        hvp=known(hvp),
        noise=known(noise),
        rounding=least_gradient(reference, state),
        travel=trees.scale(state.lipschitz, trees.modulus(scaled_travel(reference, state, at.earlier))),
    )


def _normwise_headroom(
    tolerance: Tolerance, at: Measurement, ratio: Array, noise: Array
) -> tuple[Array, Array]:
    """The scaled threshold over the scaled residual, and the scale that `rtol` multiplies."""
    allowed, scale = scaled_threshold(tolerance, at.reference, at.state, at.sizes, ratio, noise, at.stalled)
    return headroom_of(allowed, at.sizes.scaled.residual), scale


def _headrooms(
    tolerance: Tolerance, at: Measurement, ratio: Array, entries: componentwise.Entries, noise: Array
) -> tuple[Array, Array, Array, Array]:
    """The results of the normwise and the componentwise test.

    They are the lesser of the two headrooms, whether the normwise test passes, the scale that `rtol`
    multiplies in it, and whether a component that fails is still making progress.
    """
    headroom, scale = _normwise_headroom(tolerance, at, ratio, noise)
    rounding = ROUNDINGS * trees.epsilon(scale) * ratio * at.sizes.scaled.size
    shared_noise = jnp.where(at.stalled, tolerance.excused(at.state, rounding), 0)
    least, moving = componentwise.least_headroom(
        entries, tolerance.relative(at.state), scale, at.steps, shared_noise
    )
    both = jnp.minimum(headroom, jnp.maximum(least, _LEAST_HEADROOM))
    return jnp.where(headroom >= 1, both, headroom), headroom >= 1, scale, moving


def _probe_once(
    problem: Problem, base: PyTree, tolerance: Tolerance, at: Measurement, form: Form, last: _Probes
) -> _Probes:
    # XLA would hoist what the probes share out of their loop, as many small kernels that run at each check.
    at, stage = lax.optimization_barrier((at, last.stage))
    state, euclidean = at.state, at.sizes.euclidean
    length, direction = trees.epsilon(state.x) ** 0.5, _hvp_direction(tolerance, at)
    direction = tangent_move(problem.h, state, direction) if form.tangent else direction
    shift = _shift(at, last, trees.scale(length, direction))

    def measured() -> PyTree:
        return trees.sub(problem.gradient_at(problem.point(trees.add(state.x, shift))), base)

    change = (
        lax.cond(stage == _DIAGONAL, lambda: at.reference.metric.apply(shift), measured)
        if form.exact
        else measured()
    )
    hvp = trees.where(stage <= _HVP, trees.scale(1 / length, change), last.hvp)
    noise = trees.where(stage == _NOISE, change, last.noise)

    entries, distance = _entries(at, hvp, noise), scaled_size(at.reference, state, direction)
    felt = tangent_gradient(problem.h, state, change) if form.tangent else change
    hvp_size, felt_size, distance = norms(hvp, at.reference.metric.standardise(felt), distance)
    ratio = _curvature_ratio(at, felt_size / length, distance)
    ratio = jnp.where(stage == _HVP, ratio, last.result.curvature_ratio)
    noise_size = jnp.where((stage == _NOISE) & (felt_size < jnp.inf), felt_size, 0)
    headroom, normwise, scale, moving = _headrooms(tolerance, at, ratio, entries, noise_size)
    magnitude = jnp.fmax(jnp.maximum(euclidean.gradient, euclidean.residual * ratio), hvp_size)
    lost = jax.tree.map(lambda unseen, own: unseen & is_lost(own), _vanished(at, last.hvp), change)
    lost, vanished = _any(lost, _vanished(at, hvp))
    underflow = (is_faint(magnitude) & (zero_floor(at.sizes, at.stalled) == 0)) | ((stage == _FAR) & lost)
    threshold = tolerance.threshold(state, euclidean.residual, headroom, at.most)
    threshold = jnp.where(underflow, state.number(tolerance.atol), threshold)

    following = jnp.where((stage < _FAR) & (headroom >= 1) & vanished, _FAR, _DONE)
    following = jnp.where((stage == _HVP) & (headroom < 1) & (normwise | at.stalled), _NOISE, following)
    following = jnp.where((stage == _DIAGONAL) & (headroom < 1), _HVP, following)
    result = ProbeResult(threshold, scale, ratio, moving, underflow)
    return _Probes(following.astype(jnp.int32), hvp, noise, result)


def probe(
    problem: Problem, base: PyTree, tolerance: Tolerance, at: Measurement, wanted: Array, form: Form
) -> ProbeResult:
    """The threshold for a point. If `wanted`, it probes one that has stalled, or would pass if L were right.

    `base` is this problem's gradient at the point.
    """
    state, residual, no = at.state, at.sizes.euclidean.residual, jnp.asarray(False)
    headroom, scale = _normwise_headroom(tolerance, at, state.number(1), state.number(0))
    threshold, atol = tolerance.threshold(state, residual, headroom, at.most), state.number(tolerance.atol)
    wanted &= ~((residual <= atol) & (atol > 0))
    wanted &= (residual <= threshold) | at.stalled | (residual < near_underflow(state.x))
    stage = jnp.where(wanted, _DIAGONAL if form.exact else _HVP, _DONE).astype(jnp.int32)
    zeros = trees.zeros_like(at.gradient)
    return lax.while_loop(
        lambda last: last.stage < _DONE,
        lambda last: _probe_once(problem, base, tolerance, at, form, last),
        _Probes(stage, zeros, zeros, ProbeResult(threshold, scale, state.number(1), no, no)),
    ).result
