"""The scales of the variables, from the curvature of f near a point. Nothing here has a derivative."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg.equilibration import MOST_PASSES, equilibrate, logarithms
from jaxprox.linalg.operator_norms import POWER_SAFETY, row_norms, top_eigenvalue
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import sums
from jaxprox.problem.problem import Problem
from jaxprox.scaling.metric import Metric

Hessian = Callable[[PyTree], PyTree]

_FIRST_PROBES = 4  # enough to see that the scales are uniform, so a well-scaled problem pays for no more
_LATER_PROBES = 8  # with fewer, a large problem has entries whose scale is ten times too small
_FALSE_ALARM = 0.01  # the chance that the noise of the probes makes uniform scales look otherwise
_LARGEST_UNIFORM = 6.0  # noise alone does not raise a row norm this far above their geometric mean
_MOST_VARIANCE = 0.5  # of the logarithms of uniform row norms; noise alone gives 0.16


def measured_metric(problem: Problem, x: PyTree, guess: Metric | None = None, floor: PyTree = None) -> Metric:
    """The metric in which the curvature of f near x is about 1 for each variable.

    A loss that knows its columns gives it exactly. For any other, the Hessian is equilibrated, starting from
    `guess`. A guess that already fits is only multiplied by a scalar. Otherwise no entry falls below its
    `floor`.
    """
    problem, x, guess, floor = lax.stop_gradient((problem, x, guess, floor))
    diagonal, means = problem.f.curvature(x) or (None, None)
    metric = Metric(diagonal) if means is None else Metric(diagonal, means, problem.f.model_layout)
    if not problem.free_intercept:  # if h acts on the intercept, it cannot be shifted
        metric = Metric() if diagonal is None else metric.uncentred()
    if diagonal is None:
        ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, trees.real_dtype(x)), x)
        first = metric.replace(diagonal=ones if guess is None or guess.diagonal is None else guess.diagonal)
        metric = metric.replace(diagonal=_equilibrated(problem.f.hessian(x), first, x, floor))
    return metric.replace(diagonal=positive(metric.diagonal))


def positive(diagonal: PyTree) -> PyTree:
    """The diagonal, with its largest entry standing in where f has no curvature to measure."""
    tiny = platform.range_of(trees.real_dtype(diagonal)).tiny ** 0.75
    known = jax.tree.map(lambda leaf: jnp.where((leaf > tiny) & (leaf < jnp.inf), leaf, 0), diagonal)
    largest = trees.largest(known)
    return jax.tree.map(lambda leaf: jnp.where(leaf > 0, leaf, jnp.where(largest > 0, largest, 1)), known)


def _standardised(hessian: Hessian, metric: Metric) -> Hessian:
    return lambda direction: metric.standardise(hessian(metric.unstandardise(direction)))


def _equilibrated(hessian: Hessian, guess: Metric, x: PyTree, floor: PyTree) -> PyTree:
    """The diagonal D for which each row of H/√(DᵢDⱼ) has norm 1, by the iteration of Ruiz (2001).

    If the first pass finds the row norms equal, to within the noise of its probes, the guess is only
    multiplied by their geometric mean. Otherwise an entry whose row is zero gets its `floor`, which is 0 by
    default.
    """
    size, floor = trees.size(x), trees.zeros_like(guess.diagonal) if floor is None else floor
    # With four probes, a row norm comes out below t times its value with a chance of about 2t⁴.
    lowest = math.log(min(1 / _LARGEST_UNIFORM, (_FALSE_ALARM / (2 * size)) ** 0.25))

    def rebalance(last: tuple[PyTree, PyTree], first: Array) -> tuple[PyTree, Array]:
        count = jnp.where(first, _FIRST_PROBES, _LATER_PROBES).astype(jnp.int32)
        norms = row_norms(_standardised(hessian, guess.replace(diagonal=last[0])), x, count)
        curved = jax.tree.map(lambda norm: (norm > 0) & (norm < jnp.inf), norms)
        logs, mean, number = logarithms(norms, curved)
        offsets = jax.tree.map(lambda log, known: jnp.where(known, log - mean, 0), logs, curved)
        outliers = jax.tree.map(
            lambda offset: ((offset < lowest) | (offset > math.log(_LARGEST_UNIFORM))).astype(offset.dtype),
            offsets,
        )
        squares, outlier_count = sums(trees.multiply(offsets, offsets), outliers)
        uniform = first & (outlier_count == 0) & (squares <= _MOST_VARIANCE * number)
        further = jnp.ceil(jnp.log2(trees.largest(trees.modulus(offsets)) + 1)).astype(jnp.int32) + 1

        def updated(d: Array, log: Array, least: Array) -> Array:
            d *= jnp.exp(jnp.where(uniform, mean, log))
            return jnp.where(uniform, d, jnp.maximum(d, least))

        scales = jax.tree.map(updated, last[0], logs, floor), jax.tree.map(lambda own: own | uniform, curved)
        return scales, jnp.where(uniform, 0, jnp.where(first, further, MOST_PASSES))

    start = guess.diagonal, jax.tree.map(lambda leaf: jnp.ones(leaf.shape, bool), x)
    diagonal, curved = equilibrate(rebalance, start, True)
    return jax.tree.map(jnp.where, curved, diagonal, floor)


def steepest_curvature(hessian: Hessian, metric: Metric, x: PyTree) -> Array:
    """An estimate from above of the top eigenvalue of a Hessian in the metric, for variables like x."""
    return POWER_SAFETY * top_eigenvalue(_standardised(hessian, metric), x)


def lipschitz_in(metric: Metric, lipschitz: Array, problem: Problem, x: PyTree) -> Array:
    """Converts a Euclidean Lipschitz constant to `metric`, by the ratio of the Hessian's norms at x.

    The result is at most `lipschitz` over the metric's least eigenvalue, which is always a valid constant.
    """
    problem, x = lax.stop_gradient((problem, x))
    hessian = problem.f.hessian(x)
    ratio = steepest_curvature(hessian, metric, x) / top_eigenvalue(hessian, x)
    return lipschitz * jnp.fmin(jnp.where(ratio > 0, ratio, jnp.inf), 1 / metric.bounds()[0])
