"""Ties that float32 cannot break.

Once a lasso has a nonzero for each sample, any further column is a combination of those in use. If it is as
good as they are, to within rounding, the solution looks as if it were not unique. That happens by chance in
about one such problem in 10,000, which would end any training. It is a kink, and is differentiated from one
side. Duplicate columns are no such chance: their tie involves only a few entries. Nor is a tie among columns
of whole numbers or of a few values, which is far more likely to be exact.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.frame import Frame
from jaxprox.derivatives.linearise import Anchor, prox_jacobian
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.sparsity import selection

_LEAST_SAMPLES = 6  # with fewer, a tie that was built into the data can involve most of the columns
_SIGNIFICANT = 0.01  # of the largest entry of a direction, which is accurate to about √ε


def repeats_of(problem: Problem, x: PyTree) -> Array | None:
    """`Matrix.repeats` for a wide sparse model in float32. Other problems have no such ties, and get None."""
    if trees.real_dtype(x) != jnp.float32 or not selection.is_sparse_model(problem, x):
        return None
    matrix = problem.f.stored_matrix
    return matrix.repeats() if _LEAST_SAMPLES <= matrix.shape[0] <= matrix.shape[1] else None


def excess(problem: Problem, frame: Frame, u: PyTree) -> Array:
    """The entries that are free to move at this argument of the prox, less those of the image."""
    moved = prox_jacobian(problem, frame, u)(jnp.ones_like(frame.flatten(u)))
    count = jnp.sum(moved != 0, dtype=jnp.int32)
    return count - math.prod(problem.f.stored_matrix.output_shape)


def is_by_chance(problem: Problem, at: Anchor, direction: Array, repeats: Array) -> Array:
    """Whether a direction in which F is flat shows such a tie.

    It must trade the penalties of many entries, and their columns must not be discrete.
    """
    trades = jnp.abs(direction * at.frame.flatten(trees.sub(at.u, at.frame.centred(at.x))))
    involved = trades > _SIGNIFICANT * jnp.max(trades)
    many = 2 * jnp.sum(involved, dtype=jnp.int32) > problem.f.stored_matrix.shape[0]
    columns = selection.row_sizes(problem, at.frame.unflatten(jnp.where(involved, trades, 0), at.x)) > 0
    surplus = excess(problem, at.frame, at.u)
    return (surplus >= 0) & (surplus <= 1) & many & (jnp.sum(jnp.where(columns, repeats, 0)) <= 0)
