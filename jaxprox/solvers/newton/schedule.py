"""The penalties of the augmented Lagrangian, and the change from one subproblem to the next.

Each variable has a curvature Dⱼ: that of f, plus its gradient terms over the size of x. A row has the penalty
P = ρ/Σⱼ(Kᵢⱼ²/Dⱼ). So ρ is free of units, and a vast cost raises only the penalties of the rows that it acts
on. The constants were chosen on the problems of `benchmarks/programmes.py`.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import largest_size, median_size
from jaxprox.problem.dense import DenseProblem
from jaxprox.solvers.newton.state import NewtonState, Subproblem
from jaxprox.solvers.newton.step import Step

COLD_RHO = 10.0
WARM_RHO = 1e3  # near a solution few rows change their state, so a subproblem is easy with a larger ρ
_FACTOR = 5  # by which ρ changes
_EASY, _HARD = 10, 30  # steps on a subproblem: after fewer ρ rises, and after more it falls


def _most_rho(like: Array) -> float:
    """The matrix of a step has a condition number of ρ at least. This leaves its factor a few digits."""
    return 0.01 * trees.epsilon(like) ** -0.75


def size_of(x: Array, terms: Array, units: Array) -> Array:
    """The mean size of x in its units. A variable counts less if its gradient terms are below the typical."""
    shares = jnp.minimum(terms * units / median_size(terms * units), 1)
    return shares @ jnp.abs(x / units) / jnp.sum(shares)


def weights_for(terms: Array, x: Array, units: Array, size: Array) -> Array:
    """The gradient terms over the size of x. A variable with small ones gets typical ones."""
    typical = median_size(terms * units)
    return jnp.maximum(terms, jnp.where(typical > 0, typical, size) / units) / jnp.maximum(
        size * units, jnp.abs(x)
    )


def subproblem_at(
    dense: DenseProblem, x: Array, y: Array, hessian: Array, weights: Array, rho: Array
) -> Subproblem:
    """The subproblem with its centre at x."""
    squares = dense.replace(matrix=dense.matrix**2).forward(1 / (jnp.abs(jnp.diag(hessian)) + weights))
    penalties = dense.fitted(1 / jnp.where(squares > 0, squares, largest_size(squares)))
    rho = jnp.clip(rho, 1 / _most_rho(x), _most_rho(x))
    return Subproblem(y, x, rho, weights, penalties, jnp.zeros((), jnp.int32), jnp.asarray(False))


def following(
    dense: DenseProblem, state: NewtonState, step: Step, largest: Array, noisy: Array
) -> Subproblem:
    """The subproblem after a step from this state. `largest` is the largest size that x has had.

    ρ rises after an easy subproblem. It falls after a hard one, and if it is too large for the precision.
    That shows in a search that cannot move x, or in a `noisy` residual. The weights move halfway to new ones.
    """
    last, x, units, epsilon = state.subproblem, step.x, state.units, trees.epsilon(step.x)
    steps, move = last.steps + 1, x - state.iterate
    stuck = largest_size(move / units) <= 2 * epsilon * largest_size(x / units)
    lower = jnp.where(step.solved, noisy, stuck | (steps >= _HARD))
    factor = jnp.where(lower, 1 / _FACTOR, jnp.where(steps <= _EASY, _FACTOR, 1)).astype(x.dtype)

    terms = jnp.abs(step.gradient + step.hessian @ move) + dense.magnitudes.adjoint(jnp.abs(step.y))
    weights = weights_for(terms, x, units, jnp.fmax(size_of(x, terms, units), epsilon * largest))
    weights = jnp.where(
        step.solved & terms.any() & ~last.anchored, jnp.sqrt(last.weights) * jnp.sqrt(weights), last.weights
    )
    y = jnp.where(step.solved, step.y, last.y)
    new = subproblem_at(dense, x, y, step.hessian, weights, factor * last.rho)
    new = new._replace(centre=jnp.where(last.anchored, last.centre, x), anchored=last.anchored)
    return trees.where(step.solved | lower, new, last._replace(steps=steps))
