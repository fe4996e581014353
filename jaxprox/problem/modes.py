"""Forward-mode derivatives of a problem, even if a `custom_vjp` in it allows only reverse mode."""

from collections.abc import Callable

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.tracing.staging import is_reverse_only

Map = Callable[[Array], Array]


def moving_leaves(tangent: Problem) -> dict[int, Array]:
    """The leaves of a tangent that JAX does not know to be zero, by their positions."""
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangent)) if not isinstance(leaf, SymbolicZero)}


def jvp_of_moving(
    function: Callable[[Problem], PyTree], problem: Problem, tangent: Problem
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in just the leaves that have a tangent, so that fixed data cost no products."""
    leaves, structure = jax.tree.flatten(problem)
    moving = moving_leaves(tangent)

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    values = {i: leaves[i] for i in moving}
    if not is_reverse_only(problem):
        return jax.jvp(of_moving, (values,), (moving,))
    result, pull_back = jax.vjp(of_moving, values)
    return result, jax.vjp(pull_back, trees.zeros_like(result))[1]((moving,))[0]


def _first_result(pull_back: Callable[[Array], tuple[Array]], vector: Array) -> Array:
    return pull_back(vector)[0]


def symmetric_jacobian(function: Map, at: Array, owner: PyTree) -> Map:
    """The product with a symmetric Jacobian, as a pytree. `owner` is the f or h that `function` calls."""
    if is_reverse_only(owner):
        return jax.tree_util.Partial(_first_result, jax.vjp(function, at)[1])
    return jax.linearize(function, at)[1]
