"""The tests that a point of a split problem must pass, besides those on the norms of its two residuals."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.flattening.slices import slice_sums
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import median_size, norms, products
from jaxprox.problem.problem import Problem
from jaxprox.splitting.augmented import times_rows
from jaxprox.splitting.scales import FAR, Scales, columns_of, far_prox
from jaxprox.stepping.state import State
from jaxprox.termination.backward_error import ROUNDINGS
from jaxprox.termination.componentwise import SLACK
from jaxprox.termination.probes import FAR_POWER, NEAR_UNDERFLOW
from jaxprox.termination.split_residuals import Certificate, Residuals, ratio

# Of the median component's terms: one in which everything tends to zero is measured against this.
_FAINTEST = 0.01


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


def minimises_each_term(problem: Problem, x: PyTree, nearest: tuple[PyTree, ...]) -> Array:
    """Whether x minimises h, and each z its g. Then a prox with a vast step leaves them where they are."""
    terms, points = (problem.h, *(coupling.term for coupling in problem.couplings)), (x, *nearest)
    moves = [trees.sub(far_prox(term, point, FAR), point) for term, point in zip(terms, points, strict=True)]
    moved, size = norms(moves, points)
    return moved <= ROUNDINGS * trees.epsilon(size) * size


def _worst(residuals: list[Array], sizes: list[Array], fading: Array | bool = True) -> Array:
    """The largest ratio of a component's residual to its terms. Those that may be `fading` have a floor."""
    residual, size = jnp.concatenate(residuals), jnp.concatenate(sizes)
    floor = jnp.where(fading, _FAINTEST * median_size(size), 0)
    return jnp.max(ratio(residual, SLACK * (size + floor)), initial=0)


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
            nearest = trees.modulus(certificate.nearest[place])
            sizes = coupling.components(times_rows(roots, trees.add(terms, nearest)))
            errors.append(at.open_primal[place] * _worst([primal], [sizes]))  # type: ignore[list-item]

    residuals = slice_sums(scaled(certificate.residual))
    totals = slice_sums(functools.reduce(trees.add, gradient_terms))
    gradients, _, hvps = (jnp.concatenate(slice_sums(term)) for term in gradient_terms[:3])
    fading = (hvps > 0) | (gradients == 0)  # a linear cost never tends to zero, however faint it is
    errors.append(at.open_dual * _worst(residuals, totals, fading))
    return trees.largest(errors)
