"""The tests that a point of a split problem must pass, besides those on the norms of its two residuals."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.flattening.slices import slice_sums
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms, products, sums
from jaxprox.problem.problem import Point, Problem
from jaxprox.splitting.augmented import times_rows
from jaxprox.splitting.scales import Scales, columns_of
from jaxprox.stepping.state import State
from jaxprox.termination.componentwise import SLACK
from jaxprox.termination.probes import FAR_POWER, NEAR_UNDERFLOW
from jaxprox.termination.split_residuals import Certificate, Residuals, ratio
from jaxprox.termination.tolerance import MOST_GAP, STALLED_ROUNDINGS

# Of the typical scale: a component in which everything tends to zero is measured against this.
_FAINTEST = 0.01
_GAP_SAFETY = 2  # along the edges of a polyhedron, x* may be several times as far from x as x0 is


def hvp_at(problem: Problem, x: PyTree, gradient: PyTree) -> tuple[PyTree, Array]:
    """A finite-difference product of ∇²f with x times random factors, and whether ∇f has underflowed.

    Where the gradient is zero, a probe far away tells a flat f from one whose gradient has underflowed.
    """
    length, limits = trees.epsilon(x) ** 0.5, jnp.finfo(trees.real_dtype(x))
    noise, far, gradient_size = trees.scrambled(x), float(limits.tiny) ** FAR_POWER, trees.norm(gradient)
    near = trees.multiply(jax.tree.map(lambda leaf: length * (1 + leaf / 2), noise), x)
    distant = jax.tree.map(lambda sign, leaf: (far * sign).astype(leaf.dtype), noise, x)
    moved = problem.gradient_at(problem.point(trees.add(x, trees.where(gradient_size == 0, distant, near))))
    change = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), trees.sub(moved, gradient))
    change_size = trees.norm(change)
    lost = (
        (gradient_size == 0) & (change_size > 0) & (change_size < far * NEAR_UNDERFLOW * float(limits.tiny))
    )
    faint = (gradient_size > 0) & (
        jnp.maximum(gradient_size, change_size / length) < float(limits.tiny / limits.eps)
    )
    return trees.scale(jnp.where(gradient_size == 0, 0, 1 / length), change), lost | faint


def _worst(residuals: Array, sizes: Array) -> Array:
    return jnp.max(ratio(residuals, SLACK * sizes), initial=0)


def component_error(
    problem: Problem,
    scales: Scales,
    rho: Array,
    state: State,
    certificate: Certificate,
    hvp: PyTree,
    at: Residuals,
) -> Array:
    """The least `rtol` that each component of the dual residual, and each row of a constraint, would pass."""
    x, metric = state.x, scales.metric(rho)

    def scaled(gradient: PyTree) -> PyTree:
        return trees.modulus(metric.standardise(gradient))

    gradient_terms = [scaled(term) for term in (certificate.gradient, state.subgradient, hvp)]
    errors = []
    for place, coupling in enumerate(problem.couplings):
        y, roots = certificate.multipliers[place], jax.tree.map(jnp.sqrt, scales.rows[place])
        terms = columns_of(problem, coupling, products(y, y), x).diagonal
        gradient_terms.append(metric.whiten(jax.tree.map(jnp.sqrt, terms)))
        primal = coupling.components(times_rows(roots, trees.modulus(certificate.primal_residuals[place])))
        if primal is not None:
            terms = jax.tree.map(jnp.sqrt, coupling.row_sums(products(x, x), x))
            sizes = times_rows(roots, trees.add(terms, trees.modulus(certificate.nearest[place])))
            faint = _FAINTEST * at.primal_scales[place] / max(trees.size(y), 1) ** 0.5
            allowed = coupling.components(jax.tree.map(lambda leaf, faint=faint: leaf + faint, sizes))
            errors.append(at.primal_share[place] * _worst(primal, allowed))  # type: ignore[arg-type]

    faint = _FAINTEST * at.scale / trees.size(x) ** 0.5
    sizes = jax.tree.map(lambda size: size + faint, functools.reduce(trees.add, gradient_terms))
    for residual, size in zip(slice_sums(scaled(certificate.residual)), slice_sums(sizes), strict=True):
        errors.append(at.dual_share * _worst(residual, size))
    return trees.largest(errors)


def _finite_value(problem: Problem, x: PyTree) -> Array:
    """F without the constraints."""
    values = [problem.smooth_value(Point(x, problem.f.image(x))), problem.h.value(x)]
    values += [coupling.term.value(coupling.forward(x)) for coupling in problem.couplings]
    return trees.total([jnp.nan_to_num(value, posinf=0) for value in values])


def has_small_gap(
    problem: Problem, scales: Scales, rho: Array, state: State, certificate: Certificate, at: Residuals
) -> Array:
    """Whether the residuals bound F(x) − F* by a small share of the change of F since x0.

    The bound is residual·‖x − x*‖ + Σ|ŷ|·|Kx − z| + Σ|g(Kx) − g(z)|, where an infinite g(Kx) is left out. ‖x
    − x0‖ stands in for ‖x − x*‖. The dual residual counts in full, even where rounding explains it: a large
    penalty can raise the rounding error above the whole gradient of a weak term.
    """
    x, x0, metric = state.x, state.origin.x, scales.metric(rho)
    displacement = trees.sub(x, x0)
    weighed = trees.multiply(*map(trees.modulus, (certificate.multipliers, certificate.primal_residuals)))
    square, own, climb, primal_gap = sums(
        products(metric.apply(displacement), displacement),
        products(metric.apply(x), x),
        products(certificate.gradient, displacement),
        weighed,
    )
    first, last = _finite_value(problem, x0), _finite_value(problem, x)
    decrease = jnp.abs(first - last) + jnp.maximum(climb, 0)
    rounding = STALLED_ROUNDINGS * trees.epsilon(x) * (jnp.abs(first) + jnp.abs(last))
    residual = norms(metric.standardise(certificate.residual))[0]
    pairs = zip(problem.couplings, certificate.nearest, strict=True)
    rises = [jnp.abs(c.term.value(c.forward(x)) - c.term.value(z)) for c, z in pairs]
    primal_gap += jnp.maximum(trees.total([jnp.nan_to_num(rise, posinf=0) for rise in rises]) - rounding, 0)
    gap = residual * jnp.sqrt(square) + jnp.max(at.primal_share) * primal_gap
    return (decrease <= rounding) | (4 * square <= own) | (_GAP_SAFETY * gap <= MOST_GAP * decrease)
