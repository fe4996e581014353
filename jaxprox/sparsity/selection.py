"""Choosing a working set, and restricting a problem to it.

A *row* here is a row of the coefficients, so it belongs to one column of the matrix. It is *in use* if it is
nonzero, and a *violator* if it is zero but fails the optimality condition.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import sums
from jaxprox.problem.problem import Problem
from jaxprox.problem.term import Separable, Term, Zero, term_of_leaf
from jaxprox.scaling.metric import Metric

_FAINTEST = 1e-15  # the least score of a violator. The others rank below it, and still within float32


def coefficients(problem: Problem, tree: PyTree) -> Array:
    """The part of a tree like x that belongs to the columns of the matrix, with a row for each."""
    return jax.tree.leaves(problem.f.model_layout.pack(tree))[0]


def _replaced(packed: PyTree, part: Array) -> PyTree:
    """A packed tree with other coefficients."""
    return (part, packed[1]) if isinstance(packed, tuple) else part


def penalty(problem: Problem) -> Term:
    """The term on `coefficients`. It is zero, and so not sparse, if h cannot be put in that form."""
    layout = problem.f.model_layout
    if layout.structure is None:
        return problem.h.parts[0] if layout.intercept and isinstance(problem.h, Separable) else problem.h
    term, structure = term_of_leaf(problem.h, layout.structure, layout.place)
    if structure.num_leaves > 1:
        return Zero()
    if layout.keeps_rows and jax.tree_util.treedef_is_leaf(structure):
        return term
    x = structure.unflatten([jax.ShapeDtypeStruct(layout.shapes[layout.place], jnp.float32)])
    return term.packed(layout, x) if term.can_pack(layout, x) else Zero()


def is_sparse_model(problem: Problem, x: PyTree) -> bool:
    """Whether the loss can drop columns, and the term declares that it zeroes their coefficients."""
    matrix = problem.f.stored_matrix
    if matrix is None or not matrix.can_take or problem.h.nonconvex:
        return False
    return problem.free_intercept == problem.f.model_layout.intercept and penalty(problem).is_sparse(
        coefficients(problem, x)
    )


def _violation(problem: Problem, metric: Metric, x: PyTree, gradient: PyTree) -> PyTree:
    """The element of ∂F(x) with the least norm, for centred columns."""
    centred = metric.shear_dual(gradient, -1)
    least = penalty(problem).least_subgradient(coefficients(problem, x), coefficients(problem, centred))
    layout = problem.f.model_layout
    return layout.unpack(_replaced(layout.pack(centred), least))


def least_certificate(problem: Problem, metric: Metric, x: PyTree, gradient: PyTree) -> PyTree:
    """The element of ∂F(x) with the least norm in the metric."""
    return metric.shear_dual(_violation(problem, metric, x, gradient), 1)


def row_sizes(problem: Problem, tree: PyTree) -> Array:
    """The largest modulus in each row of the coefficients, pooled over groups if the penalty has them."""
    part = jnp.abs(coefficients(problem, tree))
    return penalty(problem).pool(part if part.ndim == 1 else jnp.max(part.reshape(len(part), -1), axis=1))


def priorities(
    problem: Problem, metric: Metric, x: PyTree, gradient: PyTree, unit: Array
) -> tuple[Array, Array, Array]:
    """A score for each row, the number of rows in use, and that number plus the number of violators.

    Rows in use come first and violators next. The rest rank by the violation that twice the gradient would
    cause. `unit` is about the size of a scaled gradient.
    """
    violation, nearness = (
        row_sizes(problem, metric.whiten(_violation(problem, metric, x, trees.scale(factor, gradient))))
        for factor in (1, 2)
    )
    unit = jnp.where(unit > 0, unit, 1)
    violating = jnp.clip(violation, _FAINTEST * unit, unit / _FAINTEST)
    score = jnp.where(
        violation > 0, violating, jnp.minimum(_FAINTEST / 1000 * nearness, _FAINTEST / 10 * unit)
    )
    # `top_k` is fast only in float32. XLA would repeat all this for each use, unless a division comes last.
    scores = (jnp.where(row_sizes(problem, x) > 0, jnp.inf, score) / unit).astype(jnp.float32)
    support, wanted = sums(
        (scores == jnp.inf).astype(jnp.float32), (scores > _FAINTEST / 2).astype(jnp.float32)
    )
    return scores, support, wanted


class Subset(NamedTuple):
    """Some distinct rows of the coefficients of a problem."""

    problem: Problem
    rows: Array

    def take(self, tree: PyTree) -> PyTree:
        """These rows of a tree like x, packed."""
        return self.problem.f.model_layout.take(tree, self.rows)

    def put(self, small: PyTree, like: PyTree) -> PyTree:
        """The tree like x that is zero outside these rows."""
        whole = jnp.zeros_like(coefficients(self.problem, like)).at[self.rows]
        part = whole.set(jax.tree.leaves(small)[0], mode="promise_in_bounds", wrap_negative_indices=False)
        return self.problem.f.model_layout.unpack(_replaced(small, part))

    def restricted(self, x: PyTree) -> Problem:
        """The problem in these rows, packed, with the others held at zero."""
        problem = self.problem
        h: Any = penalty(problem).restrict(self.rows, coefficients(problem, x))
        h = Separable((h, None)) if problem.f.model_layout.intercept else h
        return problem.replace(f=problem.f.restrict(self.rows), h=h, written=None)

    def metric(self, whole: Metric) -> Metric:
        """The metric of these rows."""
        diagonal = None if whole.diagonal is None else self.take(whole.diagonal)
        return Metric(diagonal, jax.tree.map(lambda means: means[self.rows], whole.means))


def best_rows(problem: Problem, scores: Array, count: int) -> Subset:
    """The `count` rows that rank highest, the highest first."""
    return Subset(problem, lax.top_k(scores, count)[1])
