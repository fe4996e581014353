"""The linear solve of a derivative, which gives NaN unless its result can be trusted."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.tracing.host import raise_unless

UNSOUND = (
    "The solution has no certified derivative. Either the solve did not converge, or it is not unique "
    "(duplicate columns, or more free variables than samples), or too ill-conditioned for this dtype. "
    'Add a small ridge penalty, tighten `rtol`, use float64, or pass `adjoint="damped"`.'
)

Product = Callable[[PyTree], PyTree]
Solver = Callable[[bool, Product, PyTree], tuple[PyTree, Array]]
"""From whether the matrix is transposed, its product and a right side, to the solution and its soundness."""


def guarded_solution(
    product: Product, right: PyTree, solver: Solver, sound: Array, throw: bool, tangents: PyTree
) -> PyTree:
    """The solution of `product(solution) = right`, which is linear in the `tangents` of the parameters.

    It is NaN unless the point is `sound` and the solver trusts its result. At a wrong point, a parameter may
    have no part in `right`, as a weight has none where all of x is zero. So one more equation carries the sum
    of all the tangents, and brings the NaN to each parameter. A direction that is exactly zero gives zero.
    """
    real = trees.real_dtype(right)
    moving = [leaf for leaf in jax.tree.leaves(tangents) if not isinstance(leaf, SymbolicZero)]
    total = sum((jnp.sum(leaf.real).astype(real) for leaf in moving), jnp.zeros((), real))

    def solve(transposed: bool, extended: Product, sides: tuple[PyTree, Array]) -> PyTree:
        own, total = sides
        solution, trusted = solver(
            transposed, lambda v: extended((v, total))[0], trees.where(sound, own, trees.zeros_like(own))
        )
        trusted = (trusted & sound) | (trees.norm(sides) == 0)
        trusted = raise_unless(trusted, lambda: UNSOUND, ()) if throw else trusted
        return jax.tree.map(lambda part: jnp.where(trusted, part, jnp.nan), (solution, total))

    solves = (functools.partial(solve, transposed) for transposed in (False, True))
    solution, total = lax.custom_linear_solve(lambda v: (product(v[0]), v[1]), (right, total), *solves)
    return jax.tree.map(lambda part: part + 0 * total, solution)
