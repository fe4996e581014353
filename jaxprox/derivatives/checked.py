"""The linear solves of the implicit derivative, and the estimate of their error.

`linearise.py` defines the matrices J and K, and the symmetric system.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import degeneracy
from jaxprox.derivatives.accuracy import CONSISTENT, MOST_ERROR, error_after
from jaxprox.derivatives.linearise import Anchor, System, kink_between, prox_jacobian
from jaxprox.derivatives.symmetric import solve_symmetric
from jaxprox.linalg.krylov import Limits
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import PROX_ROUNDINGS, ROUNDINGS
from jaxprox.problem.modes import Map
from jaxprox.problem.problem import Problem
from jaxprox.termination.backward_error import ratios

_SOLVE, _REFINE, _TEST, _DONE = range(4)
_STEPS_PER_ENTRY, _SMALL, _MOST_STEPS = 20, 10, 100_000  # rounding can need many times the n steps of theory
_LAG, _LOOSEST = 30, 1e-3  # `Effort.enough` is this many times the solve's residual, and at most this
_FINEST = 1e-12  # x itself is never more accurate


class Effort(NamedTuple):
    """The most `steps` of a linear solve at a saddle point, and the relative residual that is `enough`.

    Multipliers that are barely determined give the system many eigenvalues near zero. Those slow the solve
    down, but hardly affect x.
    """

    steps: Array
    enough: Array

    @classmethod
    def of_saddle(cls, steps: Array, error: Array) -> "Effort":
        """The limits for a saddle point with the relative residual `error`, and a budget of `steps`."""
        enough = jnp.clip(_LAG * error, trees.epsilon(error) ** 0.5, _LOOSEST)
        return cls(steps, enough)


class Solver(NamedTuple):
    """Solves with I − JK, or with its transpose if `reverse`. Both reduce to the symmetric system.

    `system` comes from f as it is written. The iterations use `problem`, whose detected structure may be
    quicker.
    """

    problem: Problem
    at: Anchor
    system: System
    reverse: bool
    effort: Effort | None = None

    def reduced(self, rhs: Array, jacobian: Map) -> Array:
        """The right side of the symmetric system. It is zero if J is zero to within rounding."""
        vanishes = (
            trees.norm(jacobian(trees.scrambled(rhs))) <= PROX_ROUNDINGS * trees.epsilon(rhs) * rhs.size**0.5
        )
        return jnp.where(vanishes, 0, jacobian(rhs if self.reverse else self.system.descent(rhs)))

    def expanded(self, rhs: Array, w: Array) -> Array:
        """The solution, from that of the symmetric system."""
        return self.system.newton_move(rhs, w) if self.reverse else rhs + self.system.jacobian(w)


def _limits(rhs: Array, accuracy: Array | float) -> Limits:
    most = min(_STEPS_PER_ENTRY * (rhs.size + _SMALL), _MOST_STEPS)
    return Limits(accuracy * trees.norm(rhs), jnp.asarray(most, jnp.int32), jnp.zeros((), rhs.dtype))


def _finest(rhs: Array) -> float:
    return max(_FINEST, 2 * trees.epsilon(rhs))


def damped_solution(solver: Solver, rhs: Array) -> Array:
    """The solution of a damped system, which is regular and needs no checks."""
    reduced = solver.reduced(rhs, solver.system.jacobian)
    limits = _limits(reduced, _finest(rhs))
    w = solve_symmetric(solver.problem, solver.at, reduced, limits).solution
    return solver.expanded(rhs, jnp.where(trees.all_finite(w), w, 0))


def _error_of_rounding(system: System, rhs: Array, solution: Array) -> Array:
    """The error of a solution along directions in which f is flat and h is almost flat.

    J differs from the identity by the curvature of h, so it holds a small curvature to few digits. A gradient
    with respect to f's data is then also a small difference of large terms. The residual shows neither error.
    """
    w = system.jacobian(solution)
    size, extent = norms(rhs, w)
    effect = jnp.sqrt(jnp.abs(trees.inner(w, system.curvature(w))))
    return ratios(ROUNDINGS * trees.epsilon(rhs) * extent, size + effect)


class _Pass(NamedTuple):
    stage: Array
    solution: Array
    residual: Array
    solved: Array
    error: Array


def checked_solution(
    solver: Solver, apply: Map, rhs: Array, released_u: PyTree, discreteness: Array | None
) -> tuple[Array, Array]:
    """The solution of `apply(solution) = rhs`, and an estimate of its relative error.

    One loop makes up to three passes, so that the linear solver is compiled once.

    1. The solve.
    2. Iterative refinement, if the residual is large. The correction estimates the error.
       If the matrix proved singular, this pass instead solves afresh, to less accuracy.
    3. In reverse mode, the test that the output is unique, if a variable was released (see `release.py`). It
       solves again with J taken at `released_u`, and fails if the right side is outside the matrix's range.

    If `discreteness` is given, an accidental degeneracy (see `degeneracy.py`) passes the test.
    """
    epsilon, problem, at, system = trees.epsilon(rhs), solver.problem, solver.at, solver.system
    released_jacobian, size = prox_jacobian(problem, at.precond, released_u), trees.norm(rhs)
    probe = solver.reduced(rhs, released_jacobian)
    tested = kink_between(system.jacobian, released_jacobian, rhs) & solver.reverse
    enough = epsilon**0.5 if solver.effort is None else solver.effort.enough
    reach = trees.norm(probe) / epsilon**2  # a singular matrix then returns its null direction

    def one_pass(last: _Pass) -> _Pass:
        stage, testing = last.stage, last.stage == _TEST
        reduced = jnp.where(testing, probe, solver.reduced(last.residual, system.jacobian))
        wanted = jnp.where(stage == _SOLVE, _finest(rhs), epsilon**CONSISTENT)
        limits = _limits(reduced, wanted.astype(rhs.dtype))
        if solver.reverse:  # the rounding error of J·rhs is outside the range of a singular matrix
            floor = jnp.where(stage == _SOLVE, 0, PROX_ROUNDINGS * epsilon * size)
            limits = limits._replace(residual=jnp.maximum(limits.residual, floor))
        if solver.effort is not None:
            limits = limits._replace(steps=jnp.minimum(limits.steps, solver.effort.steps))
        result = solve_symmetric(
            problem,
            at._replace(u=trees.where(testing, released_u, at.u)),
            jnp.where(stage < _DONE, reduced, 0),
            limits._replace(reach=reach),
        )
        if solver.effort is not None:
            result = result._replace(reached=result.reached | (result.left <= enough))
        unique = result.reached
        if solver.effort is not None:  # MINRES can reach its residual through a pivot that is all rounding
            extent, given = norms(result.solution, reduced)
            unique &= error_after(epsilon * extent, given) <= MOST_ERROR
        if discreteness is not None:
            unique |= degeneracy.is_accidental(problem, at, result.solution, discreteness)
        kept = result.reached & ~testing
        correction = jnp.where(kept, solver.expanded(last.residual, result.solution), 0)
        solution = last.solution + correction
        residual = rhs - apply(solution)
        left, change, extent = norms(residual, correction, solution)
        refined = kept & last.solved & (left <= enough * (size + extent))  # the backward error
        error = jnp.where(refined, error_after(change, extent), jnp.inf)
        error = jnp.where(kept & (left <= enough * size), 0, error)
        error = jnp.where(testing & unique, last.error, error)
        following = jnp.where((error <= MOST_ERROR) & tested & ~testing, _TEST, _DONE)
        following = jnp.where((stage == _SOLVE) & (error > 0), _REFINE, following)
        return _Pass(following.astype(jnp.int32), solution, residual, kept, error)

    first = jnp.where(size == 0, _DONE, _SOLVE).astype(jnp.int32)
    start = _Pass(first, jnp.zeros_like(rhs), rhs, jnp.asarray(False), 0 * size)
    end = lax.while_loop(lambda last: last.stage < _DONE, one_pass, start)
    if solver.effort is not None:  # undetermined multipliers may be large without affecting x
        return end.solution, end.error
    return end.solution, end.error + _error_of_rounding(system, rhs, end.solution)
