"""The proof that the constraints have no common point."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import Scaled
from jaxprox.scaling.metric import fitted_metric
from jaxprox.splitting.augmented import times_rows
from jaxprox.splitting.scales import Scales

_LEAST_SLOPE = {32: 1e-5, 64: 1e-9}  # a singular value of the scaled K that counts as zero
_ROUNDINGS = 4  # of x, in the slope
_LEAST_RADIUS = 10  # times the size of x: how far the proof must rule out a common point


def _of_empty_rows(coupling: Coupling, miss: PyTree, x: PyTree) -> PyTree:
    """The part of a miss that is in rows of zeros, if g bounds each row by itself."""
    if not coupling.term.separable:
        return trees.zeros_like(miss)
    # The sums of a matrix-free row come from probes, which may cancel by chance. So one more must vanish too.
    noise = jax.tree.map(lambda entry, leaf: entry.astype(leaf.dtype), trees.scrambled(x), x)
    sums, image = coupling.row_sums(trees.modulus(noise), x, power=0), coupling.forward(noise)
    return jax.tree.map(lambda own, a, b: jnp.where((a == 0) & (b == 0), own, 0), miss, sums, image)


def is_infeasible(problem: Problem, scales: Scales, factors: Array, x: PyTree) -> Array:
    """Whether x minimises the distance of the Kx from the domains of the g, and that distance is not zero.

    Half the squared distance is convex. So if its slope within the domain of h is G, no common point is
    nearer than distance²/(2G). The method tends to such an x, as its penalties grow while the distance stays.

    A row of zeros needs no such proof: if it misses its bounds at x, it does so everywhere.
    """
    if problem.h.nonconvex or all(coupling.finite for coupling in problem.couplings):
        return jnp.asarray(False)
    factors, epsilon = factors / jnp.max(factors), trees.epsilon(x)
    metric, slope, misses, fixed = scales.metric(factors), trees.zeros_like(x), [], []
    for coupling, penalty in zip(problem.couplings, scales.penalties(factors), strict=True):
        if not coupling.finite:  # with so short a step, a prox projects on the domain
            image, step = coupling.forward(x), jax.tree.map(lambda leaf: epsilon**2 / leaf, penalty)
            miss = trees.sub(image, coupling.term.apply_prox(image, step))
            slope = trees.add(slope, coupling.adjoint(times_rows(penalty, miss), x))
            misses.append(times_rows(jax.tree.map(jnp.sqrt, penalty), miss))
            fixed.append(_of_empty_rows(coupling, misses[-1], x))
    domain = Scaled(problem.h, epsilon**2)
    steps = fitted_metric(problem.replace(h=domain), metric)
    weight = trees.largest(metric.diagonal) if steps.diagonal is None else jnp.ones_like(factors[0])
    normal = steps.descend(domain, x, slope, weight)[1]
    slope, least = metric.standardise(trees.add(slope, normal)), _LEAST_SLOPE[jnp.finfo(weight.dtype).bits]
    distance, unavoidable, steepness, size = norms(misses, fixed, slope, metric.extent(x))
    level = steepness <= least * distance + _ROUNDINGS * epsilon * size
    radius = distance * (distance / jnp.maximum(steepness, epsilon * size))
    return (level & (distance > 0) & (radius >= _LEAST_RADIUS * size)) | (unavoidable > least * size)
