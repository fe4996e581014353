"""The two residuals of a split problem, relative to scales that follow its units.

At x, each ŷ lies in ∂g(z), and s in ∂h(x). The *dual residual* is ∇f(x) + s + ΣKᵀŷ, and the *infeasibility*
of a coupling is Kx − z. Where both vanish, x is a solution and the ŷ are its multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import products, sums
from jaxprox.problem.problem import Point
from jaxprox.splitting.augmented import Augmented, over_rows, pull_of, times_rows
from jaxprox.splitting.scales import Scales
from jaxprox.stepping.state import State

CANCELLED = 0.1  # of the terms of Kx: the least scale for a z in which they cancel, as in a flat image
_ROUNDINGS = 4  # the residual, in units of ε, that rounding accounts for
_VANISHED = 0.01  # in roundings of what pulls on x: an x this small is zero
_NEAR_FLOOR = 30  # multipliers count as zero within this many times their rounding
# Times the expected distance: an x beyond that must not raise the floor to meet its residual.
_MOST_REACH = 1e3

Norms = Callable[..., list[Array]]


def quick_norms(*vectors: PyTree) -> list[Array]:
    """The norm of each tree in one pass. The squares may leave the range, so no verdict rests on it."""
    return [jnp.sqrt(total) for total in sums(*(products(vector, vector) for vector in vectors))]


class Certificate(NamedTuple):
    """∇f(x), the dual residual, and for each coupling ŷ, z and Kx − z."""

    gradient: PyTree
    residual: PyTree
    multipliers: tuple[PyTree, ...]
    nearest: tuple[PyTree, ...]
    misses: tuple[PyTree, ...]


def certificate_at(augmented: Augmented, source: Point, point: Point, subgradient: PyTree) -> Certificate:
    """The certificate at a point where h has this subgradient, with the ŷ and z of a `source` near it."""
    x, f = point.x, augmented.f
    estimates, nearest = (
        augmented.estimates(source.x, source.image),
        augmented.nearest(source.x, source.image),
    )
    gradient = f.gradient_from(f.evaluate(x, point.image[0])[1](), x)
    residual = trees.add(trees.add(gradient, subgradient), pull_of(augmented.couplings, estimates, x))
    misses = tuple(map(trees.sub, augmented.products(x, point.image), nearest))
    return Certificate(gradient, residual, estimates, nearest, misses)


class Residuals(NamedTuple):
    """The sizes of a certificate. An entry for each coupling is marked *each*.

    Attributes:
        dual: The relative dual residual.
        primal: The relative infeasibility, each.
        dual_share: The share of the dual residual that neither `atol` nor a floor excuses.
        primal_share: The same for the infeasibility, each.
        relative: The largest relative residual, as far as no floor excuses it. `atol` has no part in it.
        noise: The relative dual residual that the rounding of x causes through the penalty, each.
        scale: The scale of the dual residual.
        force: The size of the terms that cancel in it, which is at most that scale.
        spans: The scale of the infeasibility, each.
        multipliers: The weighted norm of ŷ, each.
        residual: The Euclidean norm of the dual residual.
        infeasibility: That of all Kx − z.
    """

    dual: Array
    primal: Array
    dual_share: Array
    primal_share: Array
    relative: Array
    noise: Array
    scale: Array
    force: Array
    spans: Array
    multipliers: Array
    residual: Array
    infeasibility: Array

    @property
    def error(self) -> Array:
        """The largest relative residual, as far as it is not excused."""
        return trees.largest([self.dual * self.dual_share, self.primal * self.primal_share])


def ratio(size: Array, scale: Array) -> Array:
    """size/scale, which is 0 for a size of 0, and finite for a scale of 0."""
    return jnp.where(size == 0, 0, size / jnp.maximum(scale, trees.epsilon(size) * size))


def _beyond(floor: Array, size: Array) -> Array:
    return jnp.where(size <= floor, 0, 1 - floor / size)


def measure(
    augmented: Augmented,
    scales: Scales,
    factors: Array,
    state: State,
    certificate: Certificate,
    response: PyTree,
    atol: Array,
    norms: Norms,
) -> Residuals:
    """The residuals at the state's x. `response` is the change of ∇f per unit of relative change in x."""
    metric, x, x0, epsilon = scales.metric(factors), state.x, state.origin.x, trees.epsilon(state.x)
    zero = max(epsilon**2, float(jnp.finfo(jnp.float64).eps))  # of x0: the size of a solution at zero
    forces = certificate.residual, certificate.gradient, state.subgradient, scales.first_gradient, response
    residual, infeasibility, dual, slope, push, first_slope, reaction, first_reaction, size, first_size = (
        norms(
            certificate.residual,
            certificate.misses,
            *map(metric.standardise, forces),
            metric.whiten(scales.own.weigh(x0)),
            scales.own.extent(x),
            scales.own.extent(x0),
        )
    )

    def of_coupling(place: int) -> list[Array]:
        coupling, columns = augmented.couplings[place], scales.columns[place]
        roots, y = jax.tree.map(jnp.sqrt, scales.rows[place]), certificate.multipliers[place]
        z, extent = coupling.centred(certificate.nearest[place]), columns.extent(x)
        sizes = norms(
            times_rows(roots, certificate.misses[place]),
            times_rows(roots, z),
            over_rows(y, roots),
            extent,
            columns.extent(x0),
            metric.whiten(trees.multiply(jax.tree.map(jnp.sqrt, columns.diagonal), extent)),
        )
        active = trees.multiply(trees.modulus(z), jax.tree.map(jnp.sign, trees.modulus(y)))
        load, held = sums(jax.tree.map(jnp.divide, columns.diagonal, metric.diagonal), active)
        return [*sizes, jnp.sqrt(load / max(trees.size(y), 1)), held]

    each = zip(*map(of_coupling, range(len(augmented.couplings))), strict=True)
    miss, span, multipliers, terms, first_terms, stiffness, gain, held = map(jnp.stack, each)

    # The terms of Kᵀŷ count at their own size, since they may cancel.
    force = trees.largest([slope, push, gain * multipliers])
    scale = jnp.maximum(force, jnp.minimum(first_slope, reaction))
    floor = zero * first_reaction + jnp.where(size <= 4 * first_size, 2 * _ROUNDINGS * epsilon * reaction, 0)
    near = jnp.minimum(terms, _MOST_REACH * scales.reach)
    rounding = jnp.sum(gain * (_ROUNDINGS * epsilon * near + zero * first_terms))
    floor += jnp.where((slope == 0) & (force <= _NEAR_FLOOR * rounding), rounding, 0)

    spans = jnp.maximum(span, CANCELLED * terms)
    vanished = _VANISHED * epsilon * (multipliers + size) + zero * first_terms
    excused = jnp.where((held == 0) & (terms <= vanished), jnp.inf, epsilon / 2 * terms)
    dual, dual_share = ratio(dual, scale), _beyond(floor, dual)
    primal, primal_share = ratio(miss, spans), _beyond(excused, miss)
    return Residuals(
        dual=dual,
        primal=primal,
        dual_share=jnp.minimum(dual_share, _beyond(atol, residual)),
        primal_share=jnp.minimum(primal_share, _beyond(atol, infeasibility)),
        relative=trees.largest([dual * dual_share, primal * primal_share]),
        noise=ratio(epsilon * factors * stiffness, scale),
        scale=scale,
        force=force,
        spans=spans,
        multipliers=multipliers,
        residual=residual,
        infeasibility=infeasibility,
    )
