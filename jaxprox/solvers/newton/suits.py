"""When `auto` takes Newton steps: on a split problem that is small enough, and has no opaque parts.

On such problems first-order steps need hundreds to many thousands of iterations, and Newton's method tens.
"""

from typing import Any

import jax

from jaxprox.detection.detect import has_known_hessian
from jaxprox.flattening.merging import is_built_in
from jaxprox.inputs.node import Node
from jaxprox.linops.matrix import Matrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coordinates import Coordinates
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.tracing.staging import Staged, collective_axes

# Costs are in the multiplications of a product of two matrices. A CPU does about 5e10 in a second.
_MOST_COST = 4e9  # of a Newton step, so that a solve of a hundred steps takes seconds
_STEPS_SAVED = 60  # the first-order steps that a Newton step is worth, from `benchmarks/programmes.py`
_PER_ENTRY = 24  # a first-order step's cost for each entry of the data: two products with a vector
_FIXED = 1e6  # and its fixed cost


def _nodes(tree: PyTree) -> list[Any]:
    """Each of our pytree classes in the tree, at any depth."""
    found = [
        node
        for node in jax.tree.leaves(tree, is_leaf=lambda own: isinstance(own, Node))
        if isinstance(node, Node)
    ]
    return found + [inner for node in found for inner in _nodes(list(vars(node).values()))]


def _has_second_derivatives(problem: Problem, x: PyTree) -> bool:
    """Whether JAX can differentiate f and each constraint function twice."""

    def gradients(x: PyTree) -> PyTree:
        return gradient_of(problem, x), [c.adjoint(c.forward(x), x) for c in problem.couplings]

    try:
        jax.eval_shape(lambda x: jax.vjp(gradients, x)[1](gradients(x)), x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _is_transparent(problem: Problem, x: PyTree) -> bool:
    """Whether f is known to have a Hessian, and the terms to be convex and to have differentiable proxes."""
    f, terms = problem.f, (problem.h, *(coupling.term for coupling in problem.couplings))
    own = all(map(is_built_in, _nodes(problem))) and not any(
        isinstance(node, Staged) for node in _nodes(terms)
    )
    smooth = has_known_hessian(f) if problem.linear_rows else _has_second_derivatives(problem, x)
    return own and problem.h.is_convex and smooth and not collective_axes(problem)


def suits(problem: Problem, x: PyTree) -> bool:
    """Whether Newton's method is the better one for a problem whose terms have been split off.

    A sparse matrix counts as a dense one here: its products are cheap, but it may be as ill-conditioned.
    """
    if not (problem.couplings and _is_transparent(problem, x)):
        return False
    width = Coordinates.of(x).size
    rows = Coordinates.of(
        jax.eval_shape(lambda: [coupling.forward(x) for coupling in problem.couplings])
    ).size
    samples = 0 if problem.f.quadratic else trees.size(jax.eval_shape(lambda: problem.f.image(x)))
    cost = (width + rows + samples) * width**2
    used = problem.f, problem.couplings
    entries = max(
        trees.size(used), sum(own.shape[0] * own.shape[1] for own in _nodes(used) if isinstance(own, Matrix))
    )
    entries = entries if problem.linear_rows else max(entries, rows * width)
    return cost <= min(_MOST_COST, _STEPS_SAVED * (_FIXED + _PER_ENTRY * (entries + rows)))
