"""The scales of a split problem: a weight for each row of each K, and the curvature that those give x.

The weights give each row the norm 1, in the variables in which f has curvature 1. So a solve does not depend
on the units of x or of a row. A curvature of 0 stands for one that is not known. Nothing here has a
derivative.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node
from jaxprox.linalg.equilibration import MOST_PASSES, equilibrate, logarithms
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.reductions import norms, sums
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.layout import Layout
from jaxprox.problem.loss import pooled
from jaxprox.problem.problem import Problem
from jaxprox.problem.smooth import Curvature
from jaxprox.scaling.curvature import measured_metric, positive
from jaxprox.scaling.metric import Metric
from jaxprox.splitting.augmented import WeightedRows, times_rows

FAR = 1e15  # a point, or a step, beyond the scale of any problem that float32 can hold


class Scales(Node):
    """The measured scales of a split problem.

    Attributes:
        own: The curvature of f and of the nonlinear rows times their multipliers. It may be zero.
        rows: For each coupling, the weight R of each row, or one for all. Its penalty is P = ρR.
        columns: For each coupling, the curvature of ½⟨Kx, R·Kx⟩.
        idle: A stand-in for the curvature of the variables that have none from f or from any K.
        first_gradient: ∇f(x0).
        reach: Nothing reads it. It is a leaf of the stored format, and zero in a new state.
    """

    own: Metric
    rows: tuple[PyTree, ...]
    columns: tuple[Metric, ...]
    idle: PyTree
    first_gradient: PyTree
    reach: Array

    def penalties(self, rho: Array) -> tuple[PyTree, ...]:
        """P = ρR for each coupling."""
        return tuple(map(trees.scale, rho, self.rows))

    def metric(self, rho: Array) -> Metric:
        """The curvature of the augmented Lagrangian, given the ρ of each coupling."""
        own = self.own.replace(diagonal=trees.add(self.own.diagonal, self.idle))
        pairs = zip(rho, self.columns, strict=True)
        return _total([own, *(c.replace(diagonal=trees.scale(weight, c.diagonal)) for weight, c in pairs)])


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
    """1/Σⱼ |Kᵢⱼ|ᵖ·spreadsⱼ, shared between rows as far as the prox of g needs. It is 0 for a row of zeros."""
    totals = coupling.row_sums(spreads, x, power)
    fitted = coupling.term.fit_metric(totals)
    return _ratio(*sums(_known(totals), totals)) if fitted is None else _inverse(fitted)


def spread_over_rows(weights: PyTree, coupling: Coupling, x: PyTree) -> PyTree:
    """The weights as a real tree like Kx."""
    return times_rows(weights, jax.tree.map(jnp.ones_like, trees.modulus(coupling.forward(x))))


def _sinkhorn_step(couplings: Sequence[Coupling], diagonal: PyTree, x: PyTree) -> PyTree:
    """For each variable, the curvature that would make its entries of K as large as the others in their rows.

    This is a step of Sinkhorn's balancing of the squared entries, towards the row and column sums that the
    sparsity pattern of K has. Variables whose curvature is still 0 are left out of the row sums.
    """

    def column_sums(spreads: PyTree, power: int) -> PyTree:
        weights = [spread_over_rows(_row_weights(c, spreads, x, power), c, x) for c in couplings]
        return functools.reduce(
            trees.add, [c.column_sums(own, x, power) for c, own in zip(couplings, weights, strict=True)]
        )

    return _ratio(column_sums(_inverse(diagonal), 2), column_sums(_known(diagonal), 0))


def _balanced(couplings: Sequence[Coupling], known: PyTree, gradient: PyTree, x: PyTree) -> PyTree:
    """The `known` curvature, completed by balancing K. If none is known, that starts from |∇f|²."""
    count = sums(_known(known))[0]
    sizes = trees.modulus(gradient)
    shares = trees.scale(1 / jnp.maximum(trees.largest(sizes), platform.range_of(count.dtype).tiny), sizes)
    ones = jax.tree.map(jnp.ones_like, known)
    start = trees.where(
        count > 0, known, trees.where(trees.largest(sizes) > 0, trees.multiply(shares, shares), ones)
    )

    def rebalance(diagonal: PyTree, _: Array) -> tuple[PyTree, int]:
        return _filled(_either(known, _either(_sinkhorn_step(couplings, diagonal, x), diagonal))), MOST_PASSES

    return equilibrate(rebalance, start, count < trees.size(x))


def far_prox(term: Any, v: PyTree, step: Scalar) -> PyTree:
    """The prox with a step that is `FAR`, or its inverse."""
    return term.apply_prox(v, jnp.asarray(step, trees.real_dtype(v)))


def _distance_to_term(term: Any, at: PyTree, weights: PyTree) -> Array:
    """The weighted distance from `at` to a term's minimiser. If that is 0, to the bounds of its domain."""
    roots = jax.tree.map(jnp.sqrt, weights)
    outside = [jax.tree.map(lambda leaf, far=far: jnp.full_like(leaf, far), at) for far in (FAR, -FAR)]
    points = [far_prox(term, at, FAR), *(far_prox(term, point, 1 / FAR) for point in outside)]
    offsets = [jax.tree.map(lambda a, b: jnp.where(jnp.abs(a) < FAR**0.75, a - b, 0), p, at) for p in points]
    least, *bounds = norms(*(times_rows(roots, offset) for offset in offsets))
    return jnp.where(least > 0, least, jnp.maximum(*bounds))


def _value_change(term: Any, start: PyTree, end: PyTree) -> Array:
    """|term(end) − term(start)|, after both points are projected on its domain."""
    first, second = (term.value(far_prox(term, point, 1 / FAR)) for point in (start, end))
    return jnp.nan_to_num(jnp.abs(second - first), posinf=0)


def _scale_if_flat(
    problem: Problem, rows: Sequence[PyTree], diagonal: PyTree, x0: PyTree, gradient: PyTree
) -> Array:
    """For an f with no curvature, a common factor for all row weights.

    The factor makes the weighted squared distance to the constraints equal the change of F over that
    distance.
    """
    metric, couplings = Metric(diagonal), problem.couplings
    size, gradient_size = norms(metric.extent(x0), metric.standardise(gradient))
    distances = [
        _distance_to_term(c.term, c.forward(x0), own) for c, own in zip(couplings, rows, strict=True)
    ]
    distance = trees.largest([size, *distances])
    distance = _either(distance, _either(_distance_to_term(problem.h, x0, diagonal), jnp.ones_like(size)))
    direction = jax.tree.map(lambda d, leaf: d.astype(leaf.dtype), metric.whiten(trees.scrambled(x0)), x0)
    end = trees.axpy(distance / trees.size(x0) ** 0.5, direction, x0)
    changes = [
        _value_change(problem.h, x0, end),
        *(_value_change(c.term, c.forward(x0), c.forward(end)) for c in couplings),
    ]
    return _either((gradient_size + trees.total(changes) / distance) / distance, jnp.ones_like(size))


def _curvature_of_f(problem: Problem, x: PyTree) -> Metric:
    measured = measured_metric(problem, x)
    direction = jax.tree.map(lambda noise, leaf: noise.astype(leaf.dtype), trees.scrambled(x), x)
    curved = _known(trees.modulus(problem.f.hessian(x)(measured.unstandardise(direction))))
    return measured.replace(diagonal=trees.multiply(curved, measured.diagonal))


def columns_of(problem: Problem, coupling: Coupling, weights: PyTree, x: PyTree) -> Metric:
    """The curvature of ½ Σ weightsᵢ·|Kx|ᵢ², centred only if h leaves the intercept free."""
    metric = Metric(*coupling.curvature(spread_over_rows(weights, coupling, x), x))
    return metric if problem.free_intercept else metric.uncentred()


def measured_scales(problem: Problem, x: PyTree, x0: PyTree, multipliers: tuple[PyTree, ...] = ()) -> Scales:
    """The scales near x and any `multipliers`, for a solve that began at x0."""
    problem, x, x0, multipliers = lax.stop_gradient((problem, x, x0, multipliers))
    couplings, own = problem.couplings, _curvature_of_f(problem, x)
    if multipliers and not problem.linear_rows:
        own = _total([own, _curvature_of_f(problem.replace(f=WeightedRows(couplings, multipliers)), x)])
    gradient, zero = problem.gradient_at(problem.point(x0)), jnp.zeros((), trees.real_dtype(x))
    rows = [c.natural_weights(c.forward(x0)) for c in couplings]
    columns = [
        None if R is None else columns_of(problem, c, R, x) for c, R in zip(couplings, rows, strict=True)
    ]

    known = _total([own, *filter(None, columns)]).diagonal
    others = [place for place, weights in enumerate(rows) if weights is None]
    if others:
        rest = problem.replace(couplings=tuple(couplings[place] for place in others))
        diagonal = _balanced(rest.couplings, known, gradient, x)
        found = [_filled(_row_weights(c, _inverse(diagonal), x)) for c in rest.couplings]
        flat = sums(_known(known))[0] == 0
        factor = lax.cond(flat, lambda: _scale_if_flat(rest, found, diagonal, x0, gradient), lambda: 1 + zero)
        for place, weights in zip(others, found, strict=True):
            metric = columns_of(problem, couplings[place], weights, x)
            # Many rows on few variables would otherwise outweigh f.
            load, count = sums(_ratio(metric.diagonal, diagonal), _known(metric.diagonal))
            share = factor / jnp.maximum(load / jnp.maximum(count, 1), 1)
            rows[place] = trees.scale(share, weights)
            columns[place] = metric.replace(diagonal=trees.scale(share, metric.diagonal))

    measured: Any = tuple(columns)
    total = _total([own, *measured]).diagonal
    idle = jax.tree.map(lambda leaf, stand_in: jnp.where(leaf > 0, 0, stand_in), total, positive(total))
    return Scales(own, tuple(rows), measured, idle, gradient, zero)
