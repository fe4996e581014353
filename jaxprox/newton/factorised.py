"""The Newton step of a small problem, whose linear system is solved by a Cholesky factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg import cholesky
from jaxprox.newton.step import Direction, Search, Step, newton_step
from jaxprox.newton.subproblem import Subproblem
from jaxprox.numerics.reductions import sum_of_products
from jaxprox.problem.dense import DenseProblem

# A model with too many active rows can be a thousand times too stiff. The length is then right to 2e-4.
SEARCH = Search(longest=1e3, bisections=18)


class Factorisation(NamedTuple):
    """∇²f unless that is constant, and the diagonal and the factor of ∇²f + KᵀJK + Δ.

    Nonlinear rows also have their Jacobian K as the `matrix`, and a `shift`.
    """

    hessian: Array | None
    diagonal: Array
    factor: Array
    matrix: Array | None = None
    shift: Array | None = None


def hessian_of(dense: DenseProblem, step: Step) -> Array:
    """∇²f at the start of a step."""
    return dense.hessian(step.start) if dense.quadratic else step.system.hessian


def as_stepped(dense: DenseProblem, step: Step) -> DenseProblem:
    """The problem with K as at the start of a step."""
    return dense if dense.linear else dense.replace(matrix=step.system.matrix)


def factorised_step(dense: DenseProblem, x: Array, on: Subproblem) -> Step:
    """The step from x. Its `system` is a `Factorisation`."""

    def solver(u: Array, right: Array) -> Direction:
        hessian = dense.hessian(x)
        matrix = hessian + dense.gram(u, on.applied)
        factor = cholesky.factorise(matrix, on.proximal)
        system = Factorisation(None if dense.quadratic else hessian, jnp.diag(matrix) + on.proximal, factor)
        d = cholesky.solve(factor, right)
        return Direction(d, -sum_of_products(d, right), hessian @ d, jnp.abs(hessian) @ jnp.abs(x), system)

    return newton_step(dense, x, on, solver, SEARCH)


def refined(dense: DenseProblem, step: Step, on: Subproblem) -> Step:
    """A step that has solved its subproblem, after iterative refinement. Any other stays as it is."""
    dense = as_stepped(dense, step)
    gradient = step.gradient + hessian_of(dense, step) @ step.move
    residual = gradient + on.proximal * (step.start - on.centre + step.move) + dense.adjoint(step.y)
    change = jnp.where(step.solved, -cholesky.solve(step.system.factor, residual), 0)
    of_y = dense.jacobian(step.argument, on.applied)(dense.forward(change))
    return step._replace(move=step.move + change, y=step.y + of_y)
