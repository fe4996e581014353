"""A certificate of infeasibility: proof that the constraints have no common point."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import Scaled
from jaxprox.scaling.metric import fitted_metric
from jaxprox.splitting.augmented import times_rows
from jaxprox.splitting.scales import Scales

_LEAST_SINGULAR_VALUE = {32: 1e-5, 64: 1e-9}  # of the scaled K: a smaller one counts as zero
_LEAST_RADIUS = 10  # times ‖x‖: the radius within which the proof must rule out a feasible point


def _of_empty_rows(coupling: Coupling, violation: PyTree, x: PyTree) -> PyTree:
    """The part of a constraint violation that lies in zero rows of K, if g bounds each row by itself."""
    if not (coupling.term.separable and coupling.linear):
        return trees.zeros_like(violation)
    # The sums of a matrix-free row come from probes, which may cancel by chance. So one more must vanish too.
    noise = jax.tree.map(lambda entry, leaf: entry.astype(leaf.dtype), trees.scrambled(x), x)
    sums, image = coupling.row_sums(trees.modulus(noise), x, power=0), coupling.forward(noise)
    return jax.tree.map(lambda own, a, b: jnp.where((a == 0) & (b == 0), own, 0), violation, sums, image)


def is_infeasible(problem: Problem, scales: Scales, rho: Array, x: PyTree) -> Array:
    """Whether x minimises the distance d of the Kx from the domains of the g, and d is not zero.

    d²/2 is convex. So if its gradient within the domain of h has the norm G, no feasible point is nearer to x
    than d²/(2G). The method tends to such an x, since its penalties grow while d does not fall.

    A row of zeros needs no such proof: if it violates its bounds at x, it does so everywhere.
    """
    if problem.h.nonconvex or all(coupling.finite for coupling in problem.couplings):
        return jnp.asarray(False)
    rho, epsilon = rho / jnp.max(rho), trees.epsilon(x)
    # Feasibility does not depend on f. Its curvature serves only for the variables that are in no row.
    in_rows = functools.reduce(trees.add, [columns.diagonal for columns in scales.columns])
    own = jax.tree.map(lambda rows, own: jnp.where(rows > 0, 0, own), in_rows, scales.own.diagonal)
    metric = scales.replace(own=scales.own.replace(diagonal=own)).metric(rho)
    gradient, violations, fixed = trees.zeros_like(x), [], []
    for coupling, penalty in zip(problem.couplings, scales.penalties(rho), strict=True):
        if not coupling.finite:  # with so short a step, a prox projects on the domain
            image, step = coupling.forward(x), jax.tree.map(lambda leaf: epsilon**2 / leaf, penalty)
            violation = trees.sub(image, coupling.term.apply_prox(image, step))
            gradient = trees.add(gradient, coupling.adjoint(times_rows(penalty, violation), x))
            violations.append(times_rows(jax.tree.map(jnp.sqrt, penalty), violation))
            fixed.append(_of_empty_rows(coupling, violations[-1], x))
    domain = Scaled(problem.h, epsilon**2)
    steps = fitted_metric(problem.replace(h=domain), metric)
    weight = trees.largest(metric.diagonal) if steps.diagonal is None else jnp.ones_like(rho[0])
    normal = steps.descend(domain, x, gradient, weight)[1]
    gradient, least = (
        metric.standardise(trees.add(gradient, normal)),
        _LEAST_SINGULAR_VALUE[jnp.finfo(weight.dtype).bits],
    )
    distance, unavoidable, gradient_size, size = norms(violations, fixed, gradient, metric.extent(x))
    stationary = gradient_size <= least * distance + ROUNDINGS / 2 * epsilon * size
    radius = distance * (distance / jnp.maximum(gradient_size, epsilon * size))
    return (stationary & (distance > 0) & (radius >= _LEAST_RADIUS * size)) | (unavoidable > least * size)
