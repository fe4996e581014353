"""One Newton step on N(u) = γ∇f(p) + u − p = 0, with p = prox(u): the normal map of Robinson (1992).

The linear system is damped, so that it stays regular where F is flat, and its solution is a descent
direction. Each step stops just past the first kink of the prox.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives import degeneracy
from jaxprox.derivatives.linearise import (
    Anchor,
    System,
    kink_between,
    linearise,
    prox_jacobian,
)
from jaxprox.derivatives.path_search import Line
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.derivatives.symmetric import solve_symmetric
from jaxprox.linalg.krylov import Limits, Result
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem, gradient_of

PROX_ROUNDINGS = 16  # in units of ε‖u‖: the error of a prox that sorts or factorises
SADDLE_ROUNDINGS = 0.5  # the same at a saddle point, where most of u belongs to rows that are not active
_LONGEST_PROX = 1e3  # the longest step of a prox in `evaluated`, in units of γ
_DAMPING = 8  # in units of ε: about the least curvature that a Hessian-vector product can show
_DAMPING_SHARE = 0.75  # if the damping is this share of the curvature along a move, F has none there
_NULL_ACCURACY = 0.25  # of the target: the residual of the linear solve for a null direction
_DEGENERACY_ACCURACY = 1e-4  # a random right side has more than this share along a null direction
_FAR = 2  # times ‖u‖: how far a null direction is searched for a kink
_SHORT = 1e-3  # of ‖u‖: a move along a null direction that leaves the residual near its rounding error
_CLOSE = 1e-4  # of ‖u‖: a step over which the curvature of F does not change
_MOST_EXCESS = 30  # rounding can cause a step of this many times `_CLOSE`, or a residual of this many targets
_MOST_ARRIVALS = 4  # rounding can keep the steps from getting shorter, or make them cycle over a kink


class Iterate(NamedTuple):
    """An argument u of the prox, the point x, γ times a subgradient of h there, and N(u) preconditioned."""

    u: PyTree
    x: PyTree
    subgradient: PyTree
    residual: Array


def evaluated(problem: Problem, precond: Preconditioner, u: PyTree) -> Iterate:
    """The iterate at u, computed from f as it is written."""
    p = problem.h.apply_prox(u, precond.steps)
    subgradient = trees.sub(u, p)
    size, subgradient_size = norms(precond.flatten(p), precond.flatten(subgradient))
    # u − p has an error of about ε‖p‖. A prox with a longer step gives it to full relative accuracy.
    # That result is used if it agrees with u − p, since not every prox allows so long a step.
    stretch = jnp.clip(jnp.where(subgradient_size > 0, size / subgradient_size, 1), 1, _LONGEST_PROX)
    far = trees.axpy(stretch, subgradient, p)
    back = trees.sub(far, problem.h.apply_prox(far, trees.scale(stretch, precond.steps)))
    finer = trees.scale(1 / stretch, back)
    change = trees.norm(precond.flatten(trees.sub(finer, subgradient)))
    subgradient = trees.where(change <= PROX_ROUNDINGS * trees.epsilon(p) * size, finer, subgradient)
    x = precond.uncentred(p)
    gradient = precond.times_steps(gradient_of(problem.as_written, x))
    return Iterate(u, x, subgradient, precond.flatten(trees.add(gradient, subgradient)))


class Goal(NamedTuple):
    """The residual to reach, the norm of u, and the result of `degeneracy.discreteness_of`."""

    target: Array
    size: Array
    discreteness: Array | None


class Progress(NamedTuple):
    """The state between two steps.

    Attributes:
        iterate: The point reached.
        null_direction: The part of the residual that the damped solve left, if that is above the target, and
            otherwise zero. It is free of the gradient's rounding error, so it shows even a slight descent
            along a direction in which F has no curvature.
        slack: How far a step may take the prox from its linearisation, as a share of the residual.
        done: Whether a step has shown that no kink lies between u and the solution.
        degenerate: Whether x nevertheless has one nonzero too many.
        budget: The Krylov steps that are left.
        steps: The Newton steps that are left.
        arrivals: The number of short steps that were taken in full.
    """

    iterate: Iterate
    null_direction: Array
    slack: Array
    done: Array
    degenerate: Array
    budget: Array
    steps: Array
    arrivals: Array

    @property
    def going(self) -> Array:
        """Whether there is another step."""
        return (~self.done | self.degenerate) & (self.budget > 0) & (self.steps > 0)


def has_extra_nonzero(problem: Problem, precond: Preconditioner, goal: Goal, iterate: Iterate) -> Array:
    """Whether x has one nonzero more than a unique solution can. It is False without `discreteness`."""
    if goal.discreteness is None:
        return jnp.asarray(False)
    return degeneracy.surplus_entries(problem, precond, iterate.u) == 1


def _move(problem: Problem, at: Anchor, rhs: Array, limits: Limits) -> tuple[Array, System, Result]:
    """The change of u that adds `rhs` to the linearised normal map, with its system and its linear solve."""
    system = linearise(problem, at)
    result = solve_symmetric(problem, at, system.jacobian(rhs), limits)
    return system.newton_move(rhs, result.solution), system, result


def _taken(
    problem: Problem, line: Line, slack: Array, goal: Goal, stays: Array, far: Array
) -> tuple[Iterate, Array, Array]:
    """The iterate just past the first kink, the distance to it, and `Line.deviation` for the whole move.

    A move that goes `far` and meets no kink is not taken, since x is then one of many solutions.
    """
    length = trees.norm(line.move)
    deviation = line.deviation(jnp.ones_like(length))
    slack = jnp.where(far & (deviation <= slack), goal.target, jnp.maximum(slack, goal.target))
    stays |= (far & (deviation <= slack)) | ~jnp.isfinite(length)
    fraction = line.first_kink(slack, ~stays & (deviation > slack))
    u = trees.where(stays, line.u, line.at(fraction))
    return evaluated(problem, line.precond, u), jnp.where(stays, 0, fraction * length), deviation


def minimum_step(problem: Problem, precond: Preconditioner, goal: Goal, last: Progress) -> Progress:
    """A step along `last.null_direction` if that is nonzero, and otherwise a Newton step for the residual.

    At a degenerate point, F changes too little along the null direction for the residual to reveal it. So one
    step leaves u in place, and finds that direction by solving for a random right side. The next follows it
    until an entry reaches zero.
    """
    (target, size, discreteness), (u, x, _, residual), degenerate = goal, last.iterate, last.degenerate
    epsilon, along_null = trees.epsilon(residual), jnp.any(last.null_direction != 0)
    rhs = jnp.where(
        along_null, last.null_direction, jnp.where(degenerate, target * trees.scrambled(residual), -residual)
    )
    rhs, damping = jnp.where(last.going, rhs, 0), jnp.full_like(size, _DAMPING * epsilon)
    at = Anchor(precond, x, u, damping)
    accuracy = jnp.where(degenerate, _DEGENERACY_ACCURACY, jnp.where(along_null, _NULL_ACCURACY, 1)) * target
    move, system, result = _move(problem, at, rhs, Limits(accuracy, last.budget, size))
    tangent = system.jacobian(move)
    rhs_size, distance, before = norms(rhs, tangent, residual)
    no_curvature = damping * distance**2 > _DAMPING_SHARE * trees.inner(tangent, rhs)
    flat, stays = along_null & no_curvature, ~last.going
    if discreteness is not None:
        stays |= degenerate & ~(flat & degeneracy.is_accidental(problem, at, tangent, discreteness))
        tangent = jnp.where(degenerate & (trees.inner(tangent, residual) > 0), -tangent, tangent)
    move = jnp.where(flat, tangent * (_FAR * size / distance), move)  # the subgradient is constant along it
    line = Line.of(problem.h, precond, u, system.jacobian, move, PROX_ROUNDINGS * epsilon)
    far = flat | (no_curvature & (distance > _FAR * size))
    iterate, length, deviation = _taken(problem, line, last.slack * rhs_size, goal, stays, far)

    arrived = (deviation <= target) & result.reached & ~(along_null | degenerate)
    crossed = kink_between(system.jacobian, prox_jacobian(problem, precond, iterate.u), rhs)
    crossed &= length > line.rounding * size  # a shorter step is rounding
    excess = jnp.fmin(distance / (_CLOSE * size), rhs_size / target)
    arrivals = last.arrivals + (arrived & (excess <= _MOST_EXCESS)).astype(jnp.int32)
    done = jnp.isfinite(distance) & ((length == 0) | (degenerate & (length < _SHORT * size)))
    lags = damping * distance > target
    done |= arrived & (((excess <= 1) & ~crossed & ~(no_curvature & lags)) | (arrivals >= _MOST_ARRIVALS))
    probed, lagging = degenerate & ~along_null & (distance > 0), arrived & lags & ~(crossed | done)
    return Progress(
        iterate,
        jnp.where(probed | lagging, jnp.where(probed, target / distance, damping) * tangent, 0),
        jnp.where(trees.norm(iterate.residual) < before, last.slack, last.slack / 4),
        done,
        probed | (done & ~degenerate & has_extra_nonzero(problem, precond, goal, iterate)),
        last.budget - result.steps,
        last.steps - 1,
        arrivals,
    )


def saddle_step(problem: Problem, precond: Preconditioner, goal: Goal, last: Progress) -> Progress:
    """A step for a pair (x, y). The damping limits a move along a null direction to about ‖u‖."""
    (target, size, _), (u, x, _, residual) = goal, last.iterate
    epsilon, rhs = trees.epsilon(residual), jnp.where(last.going, -residual, 0)
    rhs_size = trees.norm(rhs)
    at = Anchor(precond, x, u, jnp.maximum(rhs_size / size, epsilon))
    move, system, result = _move(problem, at, rhs, Limits(target, last.budget, size))
    line = Line.of(problem.h, precond, u, system.jacobian, move, SADDLE_ROUNDINGS * epsilon)
    far = trees.norm(move) > size / 2
    iterate, length, deviation = _taken(problem, line, last.slack * rhs_size, goal, ~last.going, far)
    crossed = kink_between(system.jacobian, prox_jacobian(problem, precond, iterate.u), rhs)
    done = (length <= line.rounding * size) | ((deviation <= last.slack * rhs_size) & ~crossed)
    # The step may have stopped short of the kink that it heads for.
    done &= trees.norm(iterate.residual) <= jnp.maximum(2 * target, epsilon * size)
    return last._replace(iterate=iterate, done=done, budget=last.budget - result.steps, steps=last.steps - 1)
