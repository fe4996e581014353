"""Rounds for a batch of small least squares problems with one matrix, on a CPU.

Each lane picks its own columns, and steps on their part of the Gram matrix that all lanes share. That part
stays in the cache.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.scaling.curvature import measured_metric
from jaxprox.scaling.metric import Metric
from jaxprox.solvers.working_sets import model
from jaxprox.sparsity.costs import aligned
from jaxprox.sparsity.selection import Subset

WIDTH = 32  # lanes in a round: their Gram matrices then fit in the second-level cache
_MOST_SAMPLES, _LEAST_COLUMNS = 128, 96  # beyond these, a working set saves too little
_MOST_COLUMNS = 2048  # the Gram matrix of more would cost more than the solves
# The sizes, as shares of the samples. A step on a larger set is slower than a lane's share of two products.
_SHARES, _SMALLEST = (0.375, 0.7), 16
# From the `coding` benchmark: the room for violators, and the gain of a round that leaves some of them out.
_LEAST_GROWTH, _GROWTH, _LOOSE_GAIN = 4, 0.3, 0.02
_ROWS = 16  # of a table of scores: XLA takes the maxima of such short columns with vector instructions


def suits(problem: Problem) -> bool:
    """Whether a batch of such sparse models would gain from these rounds."""
    f = problem.f
    samples, columns = f.stored_matrix.shape
    small = samples <= _MOST_SAMPLES and max(_LEAST_COLUMNS, 2 * samples) <= columns <= _MOST_COLUMNS
    return small and f.quadratic and f.has_gram and isinstance(f.stored_matrix, DenseMatrix)


def sizes(problem: Problem) -> list[int]:
    """The sizes of working set."""
    samples, columns = problem.f.stored_matrix.shape
    wanted = (min(max(share * samples, _SMALLEST), columns / 2) for share in _SHARES)
    return sorted(set(map(aligned, wanted)))


def choose(sizes: list[int], support: Array, wanted: Array) -> tuple[Array, Array]:
    """As `Rounder.choose`. A ranking is costly, so a round solves fully if its set holds all violators."""
    need = jnp.minimum(wanted, (1 + _GROWTH) * support + _LEAST_GROWTH)
    choice = jnp.sum(need > jnp.asarray(sizes, need.dtype), dtype=jnp.int32)
    room = jnp.asarray([*sizes, jnp.inf], need.dtype)[choice]
    return choice, jnp.where(wanted <= room, 0, _LOOSE_GAIN).astype(jnp.float32)


def best_columns(scores: Array, count: int) -> Array:
    """The places of the `count` highest scores, which are compared to three or four digits.

    For many short lanes, repeated maxima are several times quicker than the heap of `top_k`. Each score
    becomes a whole number in the same order, whose last bits hold its place.
    """
    mask = 2 ** (len(scores) - 1).bit_length() - 1
    bits = lax.bitcast_convert_type(jnp.where(scores > 0, scores, 0), jnp.int32)
    keys = (bits | mask) - jnp.arange(len(scores), dtype=jnp.int32)
    keys = jnp.pad(keys, (0, -len(keys) % _ROWS), constant_values=-1).reshape(_ROWS, -1)

    def next_below(last: Array, _: None) -> tuple[Array, Array]:
        key = jnp.max(lax.optimization_barrier(jnp.max(jnp.where(keys < last, keys, -1), axis=0)))
        return key, key

    return mask - (lax.scan(next_below, jnp.int32(np.iinfo(np.int32).max), length=count)[1] & mask)


class SharedGram(NamedTuple):
    """The Hessian of f, in the variables that make the metric `scales` Euclidean."""

    gram: Array
    scales: Metric

    @classmethod
    def of(cls, problem: Problem, x: PyTree) -> "SharedGram":
        """The Hessian for variables like x. It depends on the matrix alone, so that lanes can share it."""
        zeros = trees.zeros_like(x)
        scales = measured_metric(problem, zeros)
        return cls(model.gram_at(problem, problem.point(zeros), scales), scales)

    def on(self, subset: Subset, x: PyTree, gradient: PyTree, unit: Array) -> Problem:
        """The problem on a subset, as its quadratic model about x. `gradient` is that of f there."""
        small, order = subset.restricted(x), len(self.gram)
        layout = small.f.model_layout
        rows = jnp.append(subset.rows, np.int32(order - 1)) if layout.intercept else subset.rows
        entries = self.gram.ravel().at[rows[:, None] * order + rows[None]]
        gram = entries.get(mode="promise_in_bounds", wrap_negative_indices=False)
        center, slope, unit = subset.take(x), subset.take(gradient), jnp.where(unit > 0, unit, 1)
        return small.replace(f=model.Model(gram, subset.metric(self.scales), center, slope, unit, layout))
