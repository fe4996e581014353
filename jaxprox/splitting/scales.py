"""The scales of a split problem: a weight for each row of each K, and the curvature that those give x.

The weights make each row's norm 1 in the variables that give f the curvature 1. So they follow any change in
the units of x or of a row. Nothing here has a derivative.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node
from jaxprox.linalg.equilibration import MOST_PASSES, equilibrate, logarithms
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms, sum_of_products, sums
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.layout import Layout
from jaxprox.problem.loss import pooled
from jaxprox.problem.problem import Problem
from jaxprox.problem.smooth import Curvature
from jaxprox.scaling.curvature import measured_metric, positive
from jaxprox.scaling.metric import Metric
from jaxprox.splitting.augmented import times_rows

_FAR = 1e15  # a point, or a step, beyond the scale of any problem that float32 can hold


class Scales(Node):
    """What is measured of a split problem.

    Attributes:
        own: The curvature of f, which is zero where it has none.
        rows: For each coupling, the weight R of each row, or one for all. Its penalty is a multiple ρR.
        columns: For each coupling, the curvature of ½‖Kx‖² in those weights.
        idle: A stand-in for the curvature of the variables that have none from f or from any K.
        first_gradient: ∇f(x0).
        reach: If f has no curvature, about the weighted distance from x0 to a solution. Otherwise 0.
    """

    own: Metric
    rows: tuple[PyTree, ...]
    columns: tuple[Metric, ...]
    idle: PyTree
    first_gradient: PyTree
    reach: Array

    def penalties(self, factors: Array) -> tuple[PyTree, ...]:
        """ρR, for the factor ρ of each coupling."""
        return tuple(map(trees.scale, factors, self.rows))

    def metric(self, factors: Array) -> Metric:
        """The curvature of the augmented Lagrangian with these factors."""
        own = self.own.replace(diagonal=trees.add(self.own.diagonal, self.idle))
        pairs = zip(factors, self.columns, strict=True)
        return _total([own, *(c.replace(diagonal=trees.scale(factor, c.diagonal)) for factor, c in pairs)])


def _total(metrics: Sequence[Metric]) -> Metric:
    layout = next((metric.layout for metric in metrics if metric.means is not None), Layout(intercept=True))
    parts = [Curvature(metric.diagonal, metric.means) for metric in metrics]
    return Metric(*functools.reduce(functools.partial(pooled, layout), parts), layout=layout)


def _inverse(tree: PyTree) -> PyTree:
    """1/x, where 0 stands for an entry that is not known."""
    return jax.tree.map(lambda leaf: jnp.where(leaf > 0, 1 / jnp.where(leaf > 0, leaf, 1), 0), tree)


def _ratio(numerator: PyTree, denominator: PyTree) -> PyTree:
    return trees.multiply(numerator, _inverse(denominator))


def _known(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: (leaf > 0).astype(leaf.dtype), tree)


def _either(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(a > 0, a, b), first, second)


def _filled(tree: PyTree) -> PyTree:
    """The tree with the geometric mean of its positive entries, or 1, in place of the others."""
    mean = logarithms(tree, jax.tree.map(lambda leaf: leaf > 0, tree))[1]
    return _either(tree, trees.each(jnp.exp(mean), tree))


def _row_weights(coupling: Coupling, spreads: PyTree, x: PyTree, power: int = 2) -> PyTree:
    """The inverse of each row's sum, pooled as far as the prox of g needs. It is 0 for a row of zeros."""
    totals = coupling.row_sums(spreads, x, power)
    fitted = coupling.term.fit_metric(totals)
    return _ratio(*sums(_known(totals), totals)) if fitted is None else _inverse(fitted)


def spread_over_rows(weights: PyTree, coupling: Coupling, x: PyTree) -> PyTree:
    """The weights as a real tree like Kx."""
    return times_rows(weights, jax.tree.map(jnp.ones_like, trees.modulus(coupling.forward(x))))


def _implied(couplings: Sequence[Coupling], diagonal: PyTree, x: PyTree) -> PyTree:
    """For each variable, the curvature that would make its entries of K as large as the others in their rows.

    This is a step of Sinkhorn's balancing of the squared entries, towards the row and column sums that the
    pattern of K has. Variables whose curvature is still 0 have no say.
    """

    def column_sums(spreads: PyTree, power: int) -> PyTree:
        weights = [spread_over_rows(_row_weights(c, spreads, x, power), c, x) for c in couplings]
        return functools.reduce(
            trees.add, [c.column_sums(own, x, power) for c, own in zip(couplings, weights, strict=True)]
        )

    return _ratio(column_sums(_inverse(diagonal), 2), column_sums(_known(diagonal), 0))


def _balanced(couplings: Sequence[Coupling], known: PyTree, gradient: PyTree, x: PyTree) -> PyTree:
    """The `known` curvature, with one for each other variable. Without any, the gradient gives the start."""
    count = sums(_known(known))[0]
    sizes = trees.modulus(gradient)
    shares = trees.scale(1 / jnp.maximum(trees.largest(sizes), jnp.finfo(count.dtype).tiny), sizes)
    ones = jax.tree.map(jnp.ones_like, known)
    start = trees.where(
        count > 0, known, trees.where(trees.largest(sizes) > 0, trees.multiply(shares, shares), ones)
    )

    def rebalance(diagonal: PyTree, _: Array) -> tuple[PyTree, int]:
        return _filled(_either(known, _either(_implied(couplings, diagonal, x), diagonal))), MOST_PASSES

    return equilibrate(rebalance, start, count < trees.size(x))


def _far_prox(term: Any, v: PyTree, step: float) -> PyTree:
    return term.apply_prox(v, jnp.asarray(step, trees.real_dtype(v)))


def _extent(term: Any, at: PyTree, weights: PyTree) -> Array:
    """The weighted distance from `at` to the least point of a term, or else to the bounds of its domain."""
    roots = jax.tree.map(jnp.sqrt, weights)
    outside = [jax.tree.map(lambda leaf, far=far: jnp.full_like(leaf, far), at) for far in (_FAR, -_FAR)]
    points = [_far_prox(term, at, _FAR), *(_far_prox(term, point, 1 / _FAR) for point in outside)]
    ways = [jax.tree.map(lambda a, b: jnp.where(jnp.abs(a) < _FAR**0.75, a - b, 0), p, at) for p in points]
    least, *bounds = norms(*(times_rows(roots, way) for way in ways))
    return jnp.where(least > 0, least, jnp.maximum(*bounds))


def _rise(term: Any, start: PyTree, end: PyTree) -> Array:
    """The change of a term between the points of its domain that are nearest to these."""
    first, second = (term.value(_far_prox(term, point, 1 / _FAR)) for point in (start, end))
    return jnp.nan_to_num(jnp.abs(second - first), posinf=0)


def _flat_factor(
    problem: Problem, rows: Sequence[PyTree], diagonal: PyTree, x0: PyTree, gradient: PyTree
) -> tuple[Array, Array]:
    """For an f with no curvature, the factor on all weights, and `Scales.reach`.

    The factor makes the squared distance to the constraints as large as the change of F over that distance.
    """
    metric, couplings = Metric(diagonal), problem.couplings
    size, slope = norms(metric.extent(x0), metric.standardise(gradient))
    extents = [_extent(c.term, c.forward(x0), own) for c, own in zip(couplings, rows, strict=True)]
    distance = trees.largest([size, *extents])
    distance = _either(distance, _either(_extent(problem.h, x0, diagonal), jnp.ones_like(size)))
    way = jax.tree.map(lambda d, leaf: d.astype(leaf.dtype), metric.whiten(trees.scrambled(x0)), x0)
    end = trees.axpy(distance / trees.size(x0) ** 0.5, way, x0)
    rises = [_rise(problem.h, x0, end), *(_rise(c.term, c.forward(x0), c.forward(end)) for c in couplings)]
    factor = _either((slope + trees.total(rises) / distance) / distance, jnp.ones_like(size))
    return factor, distance * jnp.sqrt(factor)


def _curvature_of_f(problem: Problem, x: PyTree) -> Metric:
    measured = measured_metric(problem, x)
    direction = jax.tree.map(lambda noise, leaf: noise.astype(leaf.dtype), trees.scrambled(x), x)
    curved = _known(trees.modulus(problem.f.hessian(x)(measured.unstandardise(direction))))
    return measured.replace(diagonal=trees.multiply(curved, measured.diagonal))


def columns_of(problem: Problem, coupling: Coupling, weights: PyTree, x: PyTree) -> Metric:
    """The curvature of ½‖Kx‖² in these weights, centred only if h leaves the intercept free."""
    metric = Metric(*coupling.curvature(spread_over_rows(weights, coupling, x), x))
    return metric if problem.free_intercept else metric.uncentred()


def measured_scales(problem: Problem, x: PyTree, x0: PyTree) -> Scales:
    """The scales near x, for a solve that began at x0."""
    problem, x, x0 = lax.stop_gradient((problem, x, x0))
    couplings, own = problem.couplings, _curvature_of_f(problem, x)
    gradient, reach = problem.gradient_at(problem.point(x0)), jnp.zeros((), trees.real_dtype(x))
    rows = [c.natural_weights(c.forward(x0)) for c in couplings]
    columns = [
        None if R is None else columns_of(problem, c, R, x) for c, R in zip(couplings, rows, strict=True)
    ]
    for coupling, weights in zip(couplings, rows, strict=True):
        if weights is not None:
            miss = coupling.centred(coupling.forward(x0))
            reach += jnp.sqrt(sum_of_products(miss, times_rows(weights, miss)))

    known = _total([own, *filter(None, columns)]).diagonal
    others = [place for place, weights in enumerate(rows) if weights is None]
    if others:
        rest = problem.replace(couplings=tuple(couplings[place] for place in others))
        diagonal = _balanced(rest.couplings, known, gradient, x)
        found = [_filled(_row_weights(c, _inverse(diagonal), x)) for c in rest.couplings]
        flat = sums(_known(known))[0] == 0
        factor, distance = lax.cond(
            flat,
            lambda: _flat_factor(rest, found, diagonal, x0, gradient),
            lambda: (1 + 0 * reach, 0 * reach),
        )
        for place, weights in zip(others, found, strict=True):
            metric = columns_of(problem, couplings[place], weights, x)
            # Many rows on few variables would otherwise outweigh f.
            load, count = sums(_ratio(metric.diagonal, diagonal), _known(metric.diagonal))
            share = factor / jnp.maximum(load / jnp.maximum(count, 1), 1)
            rows[place] = trees.scale(share, weights)
            columns[place] = metric.replace(diagonal=trees.scale(share, metric.diagonal))
        reach += distance

    measured: Any = tuple(columns)
    total = _total([own, *measured]).diagonal
    idle = jax.tree.map(lambda leaf, stand_in: jnp.where(leaf > 0, 0, stand_in), total, positive(total))
    return Scales(own, tuple(rows), measured, idle, gradient, reach)
