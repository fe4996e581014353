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
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.problem import Point
from jaxprox.splitting.augmented import Augmented, adjoint_sum, over_rows, times_rows
from jaxprox.splitting.scales import Scales
from jaxprox.stepping.state import State
from jaxprox.termination.thresholds import CANCELLED, vanishing

_VANISHED = 0.01  # in units of ε times the terms of the gradient: an x this small counts as zero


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

    Attributes:
        dual: The dual residual over its terms.
        primal: The primal residual over its terms, each.
        error: The largest of those, less what rounding accounts for.
        primal_error: The same for the primal residuals alone.
        noise: The relative dual residual that the rounding of x causes through the penalty, each.
        primal_terms: max(‖z‖, 0.1·‖|K||x|‖) in the weights of the rows, each.
        vanished: Whether Kx counts as zero, each.
        multipliers: The weighted norm of ŷ, each.
        residual: The Euclidean norm of the dual residual.
        infeasibility: The Euclidean norm of all Kx − z.
    """

    dual: Array
    primal: Array
    error: Array
    primal_error: Array
    noise: Array
    primal_terms: Array
    vanished: Array
    multipliers: Array
    residual: Array
    infeasibility: Array


def ratio(size: Array, scale: Array) -> Array:
    """size/scale, which is 0 for a size of 0, and finite for a scale of 0."""
    return jnp.where(size == 0, 0, size / jnp.maximum(scale, trees.epsilon(size) * size))


def measure(
    augmented: Augmented,
    scales: Scales,
    rho: Array,
    state: State,
    certificate: Certificate,
    norms: Norms,
    settling: Array | int = 1,
) -> Residuals:
    """The relative residuals at the state's x, with the diagonal of ∇²f in place of the whole Hessian.

    `settling` is the factor by which the default `rtol` has been loosened. It multiplies the terms of Kx,
    except for those that an offset in x would inflate.
    """
    metric, x, x0, epsilon = scales.metric(rho), state.x, state.origin.x, trees.epsilon(state.x)
    gradients = certificate.residual, certificate.gradient, state.subgradient, scales.first_gradient
    residual, infeasibility, dual, *gradient_sizes, curved, first_curved, size = norms(
        certificate.residual,
        certificate.primal_residuals,
        *map(metric.standardise, (*gradients, scales.own.apply(x))),
        metric.whiten(scales.own.weigh(x0)),
        scales.own.extent(x),
    )
    gradient_size, subgradient_size, first_gradient_size = gradient_sizes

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
    scale = trees.largest(
        [gradient_size, subgradient_size, gain * multipliers, jnp.minimum(first_gradient_size, curved)]
    )
    # Without its multipliers, Kx would move by about their weighted norm. A target in z may be an outlier.
    cancelled = jnp.clip(settling * multipliers, CANCELLED * terms, settling * CANCELLED * terms)
    primal_terms = jnp.maximum(settling * jnp.minimum(z_size, terms), cancelled)
    # A linear Kx that tends to a z of zero never has a small relative residual.
    zero = _VANISHED * epsilon * (multipliers + size) + vanishing(x) * first_terms
    linear = jnp.asarray([coupling.linear for coupling in augmented.couplings])
    vanished = linear & (active_size == 0) & (terms <= zero)
    primal_rounding = jnp.where(vanished, jnp.inf, epsilon / 2 * terms)
    rounding = ROUNDINGS * epsilon * curved + vanishing(x) * first_curved
    beyond = (
        ratio(jnp.maximum(dual - rounding, 0), scale),
        ratio(jnp.maximum(primal_size - primal_rounding, 0), primal_terms),
    )
    return Residuals(
        dual=ratio(dual, scale),
        primal=ratio(primal_size, primal_terms),
        error=trees.largest(beyond),
        primal_error=jnp.max(beyond[1]),
        noise=ratio(epsilon * rho * stiffness, scale),
        primal_terms=primal_terms,
        vanished=vanished,
        multipliers=multipliers,
        residual=residual,
        infeasibility=infeasibility,
    )
