"""The penalties of the augmented Lagrangian, and the change from one subproblem to the next.

Each variable has a curvature Dⱼ: that of f, plus its gradient terms over the size of x. A row has the penalty
P = ρ/Σⱼ(Kᵢⱼ²/Dⱼ). So ρ is free of units, and a vast cost raises only the penalties of the rows that it acts
on. The constants were chosen on the problems of `benchmarks/programmes.py`.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.newton.factorised import hessian_of
from jaxprox.newton.step import Step
from jaxprox.newton.subproblem import DAMPING_FALL, DAMPING_RISE, FIRST_DAMPING, Subproblem
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import largest_size, largest_sizes, median_size, sums
from jaxprox.problem.dense import DenseProblem
from jaxprox.solvers.newton.state import NewtonState

COLD_RHO = 3.0
NONLINEAR_RHO = 10 * COLD_RHO  # with less, a concave f often outweighs the penalties on the way
WARM_RHO = 1e3  # near a solution few rows change their state, so a subproblem is easy with a larger ρ
_FACTOR = 10  # by which ρ changes
_BOOST, _MOST_BOOST = 3, 1e3  # on the penalty of one row: at one update, and in all
_EASY, _HARD = 10, 32  # steps on a subproblem: after fewer ρ rises, and after more it falls


def most_rho(like: Array) -> float:
    """The largest ρ that leaves a step a few digits: its matrix has a condition number of at least ρ."""
    return 0.01 * trees.epsilon(like) ** -0.75


def weights_for(terms: Array, x: Array, units: Array, size: Array) -> Array:
    """The curvature that each variable gets beside that of f: its gradient terms over the size of x.

    Terms below the median count as the median.
    """
    typical = median_size(terms * units)
    least = jnp.where(typical > 0, typical, size) / units
    return jnp.maximum(terms, least) / jnp.maximum(size * units, jnp.abs(x))


def _size_of(x: Array, terms: Array, units: Array) -> Array:
    """The mean size of x in its units. A variable counts less if its gradient terms are below the typical."""
    shares = jnp.minimum(terms * units / median_size(terms * units), 1)
    weighted, count = sums(shares * jnp.abs(x / units), shares)
    return weighted / count


def subproblem_at(
    dense: DenseProblem, x: Array, y: Array, hessian: Array, weights: Array, rho: Array
) -> Subproblem:
    """The subproblem with its centre at x."""
    squares = dense.squares.forward(1 / (jnp.abs(jnp.diag(hessian)) + weights))
    penalties = dense.fitted(1 / jnp.where(squares > 0, squares, largest_size(squares)))
    rho = jnp.clip(rho, 1 / most_rho(x), most_rho(x))
    boosts, damping, steps = jnp.ones_like(penalties), jnp.zeros_like(x), jnp.zeros((), jnp.int32)
    shift = None if dense.linear else jnp.zeros_like(rho)
    return Subproblem(y, x, rho, weights, penalties, boosts, damping, steps, jnp.bool(False), shift)


def _boosts(dense: DenseProblem, last: Subproblem, step: Step, typical: Array) -> Array:
    """The *boosts* after a step: the factors by which the penalties of single rows are raised.

    `typical` is what the terms of each row would be if every variable had the typical size. A row with far
    smaller terms has a penalty that is too low by up to that ratio, and its multiplier converges slowly. So
    once ρ is large, the rows with the largest relative primal residuals get higher penalties, as in QPALM
    (Hermans, Themelis and Patrinos, 2022).
    """
    own, epsilon = dense.magnitudes.forward(jnp.abs(step.x)), trees.epsilon(step.x)
    misses = jnp.abs(step.y - last.y) / last.applied / (own + epsilon**0.5 * typical)
    worst = misses > jnp.maximum(epsilon**0.75, largest_size(misses) / _FACTOR)
    raised = (
        jnp.where(worst & step.sufficient & (last.rho > most_rho(own) / _FACTOR**2.5), _BOOST, 1)
        * last.boosts
    )
    return dense.fitted(jnp.clip(raised, 1, jnp.fmax(1, jnp.fmin(_MOST_BOOST, typical / own))))


def following(dense: DenseProblem, state: NewtonState, step: Step, noisy: Array) -> Subproblem:
    """The subproblem after a step from this state.

    ρ rises after an easy subproblem. It falls after a hard one, and if it is too large for the precision.
    That shows in a search that cannot move x, or in a `noisy` residual. The weights move halfway to new ones.
    The damping rises until the matrix can be factorised, and falls with each subproblem that is solved.
    """
    last, x, units, epsilon = state.subproblem, step.x, state.units, trees.epsilon(step.x)
    hessian, steps = hessian_of(dense, step), last.steps
    terms = jnp.abs(step.gradient + hessian @ step.move) + dense.magnitudes.adjoint(jnp.abs(step.y))
    moved, size, force = largest_sizes((x - step.start) / units, x / units, terms)
    lower = jnp.where(step.sufficient, noisy, (moved <= 2 * epsilon * size) | (steps >= _HARD)) & ~step.failed
    rise = jnp.where(steps <= _EASY, _FACTOR, 1).astype(x.dtype)

    typical = jnp.fmax(_size_of(x, terms, units), epsilon * state.first_size)
    weights = weights_for(terms, x, units, typical)
    weights = jnp.where(
        step.sufficient & (force > 0), jnp.sqrt(last.weights) * jnp.sqrt(weights), last.weights
    )
    y = jnp.where(step.sufficient, step.y, last.y)
    new = subproblem_at(dense, x, y, hessian, weights, jnp.where(lower, 1 / _FACTOR, rise) * last.rho)
    boosts = _boosts(dense, last, step, typical * dense.magnitudes.forward(units))
    new = new._replace(penalties=boosts * new.penalties, boosts=boosts)
    new = new._replace(centre=jnp.where(last.anchored, last.centre, x), anchored=last.anchored)
    more = jnp.maximum(DAMPING_RISE * last.damping, FIRST_DAMPING * (jnp.abs(jnp.diag(hessian)) + weights))
    less = last.damping / jnp.where(step.sufficient & ~last.anchored, DAMPING_FALL, 1).astype(x.dtype)
    damping = jnp.where(step.failed, more, less)
    return trees.where(step.sufficient | lower, new, last)._replace(damping=damping, shift=last.shift)
