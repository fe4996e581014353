"""The one stopping rule: the certificate, the tolerance it must meet, and when to give up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.node import FINITE_NONNEGATIVE, Node, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.reductions import norms
from jaxprox.core.state import State


class Sizes(NamedTuple):
    """The norms on which a verdict rests. `reach` is L‖x‖ and `travel` L‖x − earlier‖, weighed by the metric.

    `even` has the first three again for standardised columns, if the metric knows the columns.
    """

    residual: Array
    gradient: Array
    reach: Array
    travel: Array
    even: list[Array]


def measure(state: State, gradient: PyTree, earlier: PyTree) -> Sizes:
    """The sizes at the state's x. Rounding hides a smaller residual than ε(L‖x‖ + ‖∇f‖)/2."""
    metric, certificate = state.metric, trees.add(gradient, state.subgradient)
    vectors = [certificate, gradient, metric.weigh(state.x), metric.weigh(trees.sub(state.x, earlier))]
    if metric.diagonal is not None:
        vectors += [metric.standardise(certificate), metric.standardise(gradient), metric.extent(state.x)]
    residual, slope, size, moved, *even = norms(*vectors)
    reach = state.lipschitz * size
    noise = trees.epsilon(state.x) / 2 * (reach + slope)
    even = even and [*even[:2], state.lipschitz * even[2]]
    return Sizes(jnp.maximum(residual, noise), slope, reach, state.lipschitz * moved, even)


def trust(problem: Problem, state: State, gradient: PyTree, sizes: Sizes, stalled: Array) -> Array:
    """The share of the state's L that the curvature at x bears out, between 0 and 1.

    A vast L, whether given, left over from the start or caused by a kink, would excuse any residual as
    rounding. So this measures how much the gradient really moves when each entry of x changes a little.
    """
    x, metric, noise, count = state.x, state.metric, trees.scrambled(state.x), trees.size(state.x)
    # An x that has stalled near zero says nothing of its units, so the probe then takes those of x0.
    spread = jnp.where(stalled, state.origin.size / count**0.5, 0)
    extra = metric.whiten(metric.whiten(trees.scale(spread, noise)))
    direction = jax.tree.map(lambda x, n, e: x + trees.times(n, x) + e.astype(x.dtype), x, noise, extra)
    length = trees.epsilon(x) ** 0.5
    moved = problem.gradient_at(problem.point(trees.axpy(length, direction, x)))
    change, distance = norms(trees.sub(moved, gradient), metric.weigh(direction))
    share = max(64, 2 * count**0.5) * change / (length * state.lipschitz * distance)
    flat = (change == 0) & (sizes.gradient == 0)
    return jnp.where(flat | (distance == 0), 1, jnp.where(jnp.isnan(share), 0, jnp.minimum(share, 1)))


class Tolerance(Node):
    """The test residual ≤ atol + rtol·scale. With `rtol=None` it also allows for rounding."""

    rtol: Scalar | None = scalar(FINITE_NONNEGATIVE, default=None)
    atol: Scalar = scalar(FINITE_NONNEGATIVE, default=0.0)

    def relative_to(self, scale: Array) -> Array:
        """atol + rtol·scale."""
        default = 1e-6 if scale.dtype == jnp.float32 else 1e-9
        rtol = default if self.rtol is None else self.rtol
        return trees.times(self.atol, jnp.ones_like(scale)) + trees.times(rtol, scale)

    def threshold(
        self, state: State, sizes: Sizes, trusted: Scalar, stalled: Array | bool
    ) -> tuple[Array, Array]:
        """The threshold at x, and the scale max(‖∇f(x)‖, min(‖∇f(x0)‖, L‖x‖)) that it is relative to."""
        epsilon, origin = trees.epsilon(state.x), state.origin
        reach, first_reach = trusted * sizes.reach, trusted * state.lipschitz * origin.size
        scale = jnp.maximum(sizes.gradient, jnp.minimum(origin.gradient, reach))
        threshold = self.relative_to(scale)
        if self.rtol is not None:
            return threshold, scale
        rounding = jnp.where(stalled, 8, 2) * epsilon

        def floor(reach: Array, slope: Array, first_slope: Array, share: Scalar) -> Array:
            # An x far beyond x0, perhaps growing without bound, must not raise it to meet its residual.
            near = sizes.reach * trusted <= 4 * first_reach
            most = jnp.where(near, jnp.inf, share * jnp.maximum(first_slope, slope))
            return jnp.minimum(rounding * reach, most) + rounding * slope

        share = 2.5e-4 * rounding / epsilon
        threshold = jnp.maximum(threshold, floor(reach, sizes.gradient, origin.gradient, share))
        if sizes.even:  # large columns rule the norms above, and must not excuse a poor fit of the small ones
            residual, slope, even_reach = sizes.even
            even_scale = jnp.maximum(slope, jnp.minimum(origin.dual_gradient, even_reach))
            allowed = jnp.maximum(
                Tolerance().relative_to(even_scale), floor(even_reach, slope, origin.dual_gradient, 3e-5)
            )
            stricter = jnp.maximum(
                self.relative_to(jnp.zeros_like(scale)), sizes.residual * allowed / residual
            )
            threshold = jnp.where((sizes.residual <= threshold) & (residual > allowed), stricter, threshold)
        # Only x0 gives a scale to a solution at zero. A distant x0 must not loosen the test for another.
        from_start = jnp.where(stalled, epsilon, max(epsilon**2, 2e-16)) * first_reach
        return jnp.maximum(threshold, jnp.where(reach <= 1e3 * from_start, from_start, 0)), scale


def has_stalled(state: State, sizes: Sizes, steps: Array, record: Array, best: Array) -> Array:
    """Whether rounding has ended the progress: `steps` took the least residual from `record` to `best`."""
    noise = trees.epsilon(state.x) * (sizes.reach + sizes.gradient + state.lipschitz * state.origin.size)
    # Real progress moves x by at least a residual over L in each step, and by more than its last digits.
    idle = sizes.travel <= 0.25 * state.number(steps) * sizes.residual
    idle |= sizes.residual <= 4 * trees.epsilon(state.x) * sizes.reach
    return (best >= 0.9 * record) & idle & (sizes.residual <= 1e4 * jnp.minimum(noise, best))
