"""The primal and dual residuals of a split problem, relative to scales that follow its units.

At x, each ŷ lies in ∂g(z), and s in ∂h(x). The *dual residual* is ∇f(x) + s + ΣKᵀŷ, and the *primal residual*
of a coupling is Kx − z. Where both vanish, x is a solution and the ŷ are its multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import Norms, sums
from jaxprox.problem.problem import Point
from jaxprox.splitting.augmented import Augmented, adjoint_sum, over_rows, times_rows
from jaxprox.splitting.scales import Scales
from jaxprox.stepping.state import State

CANCELLED = 0.1  # of ‖|K||x|‖: the least scale for a z in which the terms of Kx cancel, as in a flat image
_ROUNDINGS = 4  # the residual, in units of ε, that rounding accounts for
_VANISHED = 0.01  # in units of ε times the terms of the gradient: an x this small counts as zero
_NEAR_FLOOR = 30  # multipliers count as zero within this many times their rounding
# Times `Scales.reach`: an x that grows beyond that must not raise the floor to meet its residual.
_MOST_REACH = 1e3


class Certificate(NamedTuple):
    """∇f(x), the dual residual, and for each coupling ŷ, z and Kx − z."""

    gradient: PyTree
    residual: PyTree
    multipliers: tuple[PyTree, ...]
    nearest: tuple[PyTree, ...]
    primal_residuals: tuple[PyTree, ...]


def certificate_at(augmented: Augmented, source: Point, point: Point, subgradient: PyTree) -> Certificate:
    """The certificate at a point where h has this subgradient, with the ŷ and z of a `source` near it."""
    x, f = point.x, augmented.f
    estimates, nearest = (
        augmented.estimates(source.x, source.image),
        augmented.nearest(source.x, source.image),
    )
    gradient = f.gradient_from(f.evaluate(x, point.image[0])[1](), x)
    residual = trees.add(trees.add(gradient, subgradient), adjoint_sum(augmented.couplings, estimates, x))
    primal_residuals = tuple(map(trees.sub, augmented.products(x, point.image), nearest))
    return Certificate(gradient, residual, estimates, nearest, primal_residuals)


class Residuals(NamedTuple):
    """The norms of a certificate. A field marked *each* has an entry for each coupling.

    A *floor* is the residual that rounding accounts for. A residual is *excused* up to its floor, or up to
    `atol`.

    Attributes:
        dual: The relative dual residual.
        primal: The relative primal residual, each.
        dual_share: The share of the dual residual that is not excused.
        primal_share: The same for the primal residual, each.
        open_dual: The share that is left if only `atol` and a solution at zero excuse it. One large entry
            raises the other floors, so they do not count for the components.
        open_primal: The same for the primal residual, each.
        relative: The largest relative residual above its floor. `atol` has no part in it.
        noise: The relative dual residual that the rounding of x causes through the penalty, each.
        scale: What the dual residual is relative to.
        primal_scales: What the primal residual is relative to, each: max(‖z‖, 0.1·‖|K||x|‖), weighted.
        multipliers: The weighted norm of ŷ, each.
        residual: The Euclidean norm of the dual residual.
        infeasibility: The Euclidean norm of all Kx − z.
    """

    dual: Array
    primal: Array
    dual_share: Array
    primal_share: Array
    open_dual: Array
    open_primal: Array
    relative: Array
    noise: Array
    scale: Array
    primal_scales: Array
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


def _share_above(floor: Array, size: Array) -> Array:
    return jnp.where(size <= floor, 0, 1 - floor / size)


def measure(
    augmented: Augmented,
    scales: Scales,
    rho: Array,
    state: State,
    certificate: Certificate,
    hvp: PyTree,
    atol: Array,
    norms: Norms,
    settling: Array | int = 1,
    may_vanish: Array | bool = True,
) -> Residuals:
    """The residuals at the state's x. `hvp` is the Hessian-vector product ∇²f(x)·x, or an estimate.

    If the tolerance is looser by the factor `settling`, that does not apply to the scales that a mere level
    in x would raise. `may_vanish` says that zero is a subgradient of each term.
    """
    metric, x, x0, epsilon = scales.metric(rho), state.x, state.origin.x, trees.epsilon(state.x)
    zero = max(epsilon**2, float(jnp.finfo(jnp.float64).eps))  # of x0: the size of a solution at zero
    gradients = certificate.residual, certificate.gradient, state.subgradient, scales.first_gradient, hvp
    residual, infeasibility, dual, *gradient_sizes, size, first_size = norms(
        certificate.residual,
        certificate.primal_residuals,
        *map(metric.standardise, gradients),
        metric.whiten(scales.own.weigh(x0)),
        scales.own.extent(x),
        scales.own.extent(x0),
    )
    gradient_size, subgradient_size, first_gradient_size, hvp_size, first_hvp_size = gradient_sizes

    def of_coupling(place: int) -> list[Array]:
        coupling, columns = augmented.couplings[place], scales.columns[place]
        roots, y = jax.tree.map(jnp.sqrt, scales.rows[place]), certificate.multipliers[place]
        z, extent = coupling.centred(certificate.nearest[place]), columns.extent(x)
        sizes = norms(
            times_rows(roots, certificate.primal_residuals[place]),
            times_rows(roots, z),
            over_rows(y, roots),
            extent,
            columns.extent(x0),
            metric.whiten(trees.multiply(jax.tree.map(jnp.sqrt, columns.diagonal), extent)),
        )
        active = trees.multiply(trees.modulus(z), jax.tree.map(jnp.sign, trees.modulus(y)))
        load, active_size = sums(jax.tree.map(jnp.divide, columns.diagonal, metric.diagonal), active)
        return [*sizes, jnp.sqrt(load / max(trees.size(y), 1)), active_size]

    each = zip(*map(of_coupling, range(len(augmented.couplings))), strict=True)
    primal_size, z_size, multipliers, terms, first_terms, stiffness, gain, active_size = map(jnp.stack, each)

    # The terms of Kᵀŷ count at their own size, since they may cancel.
    gradient_terms = trees.largest([gradient_size, subgradient_size, gain * multipliers])
    scale = jnp.maximum(gradient_terms, jnp.minimum(first_gradient_size, hvp_size) / settling)
    near = jnp.minimum(terms, _MOST_REACH * scales.reach)
    rounding = jnp.sum(gain * (_ROUNDINGS * epsilon * near + zero * first_terms))
    # Terms that are lost in the rounding of the penalties certify nothing, unless they tend to zero.
    lost = jnp.where((gradient_size == 0) & (gradient_terms <= _NEAR_FLOOR * rounding), rounding, 0)
    at_zero, dual = zero * first_hvp_size + jnp.where(may_vanish, lost, 0), jnp.maximum(dual, lost)
    floor = at_zero + jnp.where(size <= 4 * first_size, 2 * _ROUNDINGS * epsilon * hvp_size, 0)

    # Without its multipliers, Kx would move by about their weighted norm. A target in z may be an outlier.
    cancelled = jnp.clip(multipliers, CANCELLED * terms / settling, CANCELLED * terms)
    primal_scales = jnp.maximum(jnp.minimum(z_size, terms), cancelled)
    vanished = (active_size == 0) & (terms <= _VANISHED * epsilon * (multipliers + size) + zero * first_terms)
    within_atol = [jnp.where(atol > 0, _share_above(atol, own), 1) for own in (residual, infeasibility)]
    open_dual = jnp.minimum(_share_above(at_zero, dual), within_atol[0])
    open_primal = jnp.where(vanished, 0, within_atol[1])
    excused = jnp.where(vanished, jnp.inf, epsilon / 2 * terms)
    dual, dual_share = ratio(dual, scale), _share_above(floor, dual)
    primal, primal_share = ratio(primal_size, primal_scales), _share_above(excused, primal_size)
    return Residuals(
        dual=dual,
        primal=primal,
        dual_share=jnp.minimum(dual_share, within_atol[0]),
        primal_share=jnp.minimum(primal_share, within_atol[1]),
        open_dual=open_dual,
        open_primal=open_primal,
        relative=trees.largest([dual * dual_share, primal * primal_share]),
        noise=ratio(epsilon * rho * stiffness, scale),
        scale=scale,
        primal_scales=primal_scales,
        multipliers=multipliers,
        residual=residual,
        infeasibility=infeasibility,
    )
