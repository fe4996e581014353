"""Accidental degeneracy: a unique solution that float32 cannot tell from a non-unique one.

Once a lasso has a nonzero for each sample, any further column is a combination of the active ones. If it also
meets the optimality condition with equality, to within rounding, the solution looks non-unique. That happens
by chance in about one such problem in 10,000, and a NaN would end any training. So it is treated as a kink,
and differentiated from one side.

Two kinds of degeneracy are not accidental. That of duplicate columns involves only a few entries. That among
discrete columns, which hold whole numbers or a few values, is far more likely to be exact.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.linearise import Anchor, prox_jacobian
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.sparsity import selection

_LEAST_SAMPLES = 6  # with fewer, a degeneracy that was built into the data can involve most columns
_SIGNIFICANT = 0.01  # of the largest entry of a direction, which is accurate to about √ε


def discreteness_of(problem: Problem, x: PyTree) -> Array | None:
    """A score for each column that is positive if it holds whole numbers or few values (`Matrix.repeats`).

    It is None unless the problem is a wide sparse model in float32, since no other is degenerate by accident.
    """
    if trees.real_dtype(x) != jnp.float32 or not selection.is_sparse_model(problem, x):
        return None
    matrix = problem.f.stored_matrix
    return matrix.repeats() if _LEAST_SAMPLES <= matrix.shape[0] <= matrix.shape[1] else None


def surplus_entries(problem: Problem, precond: Preconditioner, u: PyTree) -> Array:
    """The number of entries that are free to move at this argument of the prox, less the size of Ax."""
    moved = prox_jacobian(problem, precond, u)(jnp.ones_like(precond.flatten(u)))
    count = jnp.sum(moved != 0, dtype=jnp.int32)
    return count - math.prod(problem.f.stored_matrix.output_shape)


def is_accidental(problem: Problem, at: Anchor, direction: Array, discreteness: Array) -> Array:
    """Whether a null direction of F shows an accidental degeneracy.

    It must change the penalties of many entries, and their columns must not be discrete.
    """
    penalty_changes = jnp.abs(direction * at.precond.flatten(trees.sub(at.u, at.precond.centred(at.x))))
    involved = penalty_changes > _SIGNIFICANT * jnp.max(penalty_changes)
    many = 2 * jnp.sum(involved, dtype=jnp.int32) > problem.f.stored_matrix.shape[0]
    columns = (
        selection.row_sizes(problem, at.precond.unflatten(jnp.where(involved, penalty_changes, 0), at.x)) > 0
    )
    surplus = surplus_entries(problem, at.precond, at.u)
    return (surplus >= 0) & (surplus <= 1) & many & (jnp.sum(jnp.where(columns, discreteness, 0)) <= 0)
