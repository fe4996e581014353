"""The norms of the certificate, the threshold that they must meet, and when rounding has ended the progress.

The Euclidean norm is ruled by the variables with the smallest units. So the test that counts is in the
*scaled* norm: that of variables in which f has curvature 1, which is the same in any units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.metric import Metric
from jaxprox.core.node import FINITE_NONNEGATIVE, Node, scalar
from jaxprox.core.reductions import norms, products, sums
from jaxprox.core.state import State

_DEFAULT_RTOL = {32: 1e-6, 64: 1e-9}  # by the bits of the precision
_ROUNDINGS = 2  # the residual, in units of ε(L‖x‖ + ‖∇f‖), that the default tolerance puts down to rounding
_STALLED_ROUNDINGS = 8  # the same, once the residual has stopped falling
_MOST_EXCUSED = 1.5e-5  # for each of those, the share of ‖∇f(x0)‖ beyond which rounding is no excuse
_MOST_GAP = 1e-3  # of the fall of f so far: the most that the default tolerance lets residual·‖x − x0‖ be
_NEAR_START = 4  # an x within this many times the size of x0 is not running off to infinity
_NEAR_ZERO = 1e3  # x counts as zero within this many times the residual that a solution at zero is allowed


class Units(NamedTuple):
    """The metric that defines the scaled norm, the scaled norm of ∇f(x0), and f(x0)."""

    metric: Metric
    first_gradient: Array
    first_value: Array


class Norms(NamedTuple):
    """The certificate, ∇f(x), L·x and L·x0 in one norm. The last two are weighed by the steps' metric."""

    residual: Array
    gradient: Array
    size: Array
    first_size: Array


class Sizes(NamedTuple):
    """What a verdict rests on.

    `travel` is the scaled norm of L times the way from an earlier point. `ceiling` is that of `gap_ceiling`.
    """

    euclidean: Norms
    scaled: Norms
    travel: Array
    ceiling: Scalar = jnp.inf


def scaled_size(units: Units, state: State, x: PyTree) -> PyTree:
    """|x| as a scaled gradient, over L. A gradient below ε·L times this cannot move x, for rounding."""
    steps, sizes = state.metric.unsigned(), trees.modulus(x)
    pushed = steps.replace(means=None).apply(steps.shear(sizes, 1))
    return units.metric.whiten(
        pushed if steps.means is not None else units.metric.unsigned().shear_dual(pushed, 1)
    )


def scaled_travel(units: Units, state: State, earlier: PyTree) -> PyTree:
    """The way from `earlier` to x as a scaled gradient, over L."""
    return units.metric.standardise(state.metric.apply(trees.sub(state.x, earlier)))


def measure(units: Units, state: State, gradient: PyTree, earlier: PyTree, known: Array | bool) -> Sizes:
    """The sizes at the state's x. The residual is infinite unless a subgradient is `known` there.

    Rounding hides a smaller residual than ε(L‖x‖ + ‖∇f‖)/2.
    """
    certificate, standardise = trees.add(gradient, state.subgradient), units.metric.standardise
    *euclidean, residual, slope, size, first_size, travel = norms(
        certificate,
        gradient,
        state.metric.weigh(state.x),
        standardise(certificate),
        standardise(gradient),
        scaled_size(units, state, state.x),
        scaled_size(units, state, state.origin.x),
        scaled_travel(units, state, earlier),
    )

    def gathered(residual: Array, slope: Array, size: Array, first_size: Array) -> Norms:
        noise = trees.epsilon(state.x) / 2 * (state.lipschitz * size + slope)
        residual = jnp.where(known, jnp.maximum(residual, noise), jnp.inf)
        return Norms(residual, slope, state.lipschitz * size, state.lipschitz * first_size)

    return Sizes(
        gathered(*euclidean, first_size=state.origin.size),  # type: ignore[misc]
        gathered(residual, slope, size, first_size),
        state.lipschitz * travel,
    )


def gap_ceiling(units: Units, state: State, gradient: PyTree, value: Array) -> Array:
    """The largest scaled residual that bounds F(x) − F* by a small share of the fall of f since x0.

    In a long, narrow valley a residual at the level of rounding can leave much of the way to go. The bound is
    residual·‖x − x*‖, and the way from x0 stands in for that distance. A warm start, which is within
    ‖x‖/2 of x, has no such ceiling: f has hardly anywhere to fall.
    """
    x, way, apply = state.x, trees.sub(state.x, state.origin.x), units.metric.apply
    square, own, climb = sums(products(apply(way), way), products(apply(x), x), products(gradient, way))
    fall = units.first_value - value + jnp.maximum(climb, 0)  # f may have to climb, to obey h
    rounding = _STALLED_ROUNDINGS * trees.epsilon(way) * (jnp.abs(units.first_value) + jnp.abs(value))
    known = (fall > rounding) & (4 * square > own) & (square < jnp.inf)
    return jnp.where(known, _MOST_GAP * fall / jnp.sqrt(square), jnp.inf)


def near_underflow(like: PyTree) -> float:
    """The residual below which a gradient may be losing digits to underflow."""
    return float(jnp.finfo(trees.real_dtype(like)).tiny) / trees.epsilon(like) ** 2


def zero_floor(sizes: Sizes, stalled: Array | bool) -> Array:
    """The scaled residual allowed to a solution at zero, which only x0 gives a scale. It is 0 elsewhere."""
    epsilon, scaled = trees.epsilon(sizes), sizes.scaled
    floor = (
        jnp.where(stalled, epsilon, max(epsilon**2, float(jnp.finfo(jnp.float64).eps))) * scaled.first_size
    )
    return jnp.where(scaled.size <= _NEAR_ZERO * floor, floor, 0)


class Tolerance(Node):
    """The test residual ≤ atol + rtol·scale. With `rtol=None` it also allows for rounding."""

    rtol: Scalar | None = scalar(FINITE_NONNEGATIVE, default=None)
    atol: Scalar = scalar(FINITE_NONNEGATIVE, default=0.0)

    def relative(self, state: State) -> Array:
        """`rtol`, or its default."""
        default = _DEFAULT_RTOL[jnp.finfo(state.lipschitz.dtype).bits]
        return state.number(default if self.rtol is None else self.rtol)

    def scaled_threshold(
        self, units: Units, state: State, sizes: Sizes, trust: Scalar, noise: Scalar, stalled: Array | bool
    ) -> tuple[Array, Array]:
        """The threshold in the scaled norm, and its scale max(‖∇f(x)‖, min(‖∇f(x0)‖, L‖x‖)).

        `trust` is the share of L that the curvature at x bears out, and `noise` is the measured rounding
        error of the gradient, or 0.
        """
        _, slope, size, first_size = sizes.scaled
        scale = jnp.maximum(slope, jnp.minimum(units.first_gradient, trust * size))
        threshold = self.relative(state) * scale
        if self.rtol is not None:
            return threshold, scale
        # An x far beyond x0, perhaps growing without bound, must not raise the floor to meet its residual.
        most = _MOST_EXCUSED * jnp.maximum(units.first_gradient, slope)
        noise = jnp.where(stalled, jnp.minimum(noise, most), 0)  # more than this is a kink
        most = jnp.where(size <= _NEAR_START * first_size, jnp.inf, most)
        rounding = jnp.fmax(trees.epsilon(state.x) * trust * size, noise)
        rounding = jnp.minimum(rounding, most)
        roundings = jnp.where(stalled, _STALLED_ROUNDINGS, _ROUNDINGS)
        ceiling = jnp.maximum(sizes.ceiling, self.relative(state) * slope)
        threshold = jnp.maximum(threshold, roundings * (rounding + trees.epsilon(state.x) * slope))
        return jnp.maximum(jnp.minimum(threshold, ceiling), trust * zero_floor(sizes, stalled)), scale

    def threshold(self, state: State, sizes: Sizes, margin: Array) -> Array:
        """The threshold for the Euclidean residual.

        The tests that are free of units would just pass with `margin` times the present residual. The formula
        for their threshold also holds in the Euclidean norm, as far as rounding lets it.
        """
        rtol, (residual, slope, size, first_size) = self.relative(state), sizes.euclidean
        scale = jnp.maximum(slope, jnp.minimum(state.origin.gradient, size))
        rounding = _STALLED_ROUNDINGS * trees.epsilon(state.x) * (size + slope + first_size)
        own = jnp.where(rtol > 0, jnp.maximum(rtol * scale, rounding), 0 * scale)
        comparable = jnp.isfinite(residual) & (residual > 0)
        return state.number(self.atol) + jnp.where(comparable, jnp.minimum(own, margin * residual), own)


def idle_travel(residual: Array, steps: Array) -> Array:
    """The most that noise would move L·x in these steps. Real progress moves it by a residual in each."""
    return 0.25 * steps.astype(residual.dtype) * residual


def has_stalled(sizes: Sizes, steps: Array, record: Array, best: Array) -> Array:
    """Whether rounding has ended the progress, if `steps` took the least residual from `record` to `best`."""
    epsilon, (residual, slope, size, first_size) = trees.epsilon(sizes), sizes.scaled
    idle = (sizes.travel <= idle_travel(residual, steps)) | (residual <= 4 * epsilon * size)
    near_noise = residual <= 1e4 * jnp.minimum(epsilon * (size + slope + first_size), best)
    return (best >= 0.9 * record) & idle & near_noise
