"""One Newton step on N(u) = γ∇f(p) + u − p = 0, with p = prox(u): the normal map of Robinson (1992).

The linear system is damped, so that it stays regular where F is flat, and its solution leads downhill.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives import ties
from jaxprox.derivatives.frame import Frame
from jaxprox.derivatives.linearise import (
    Anchor,
    System,
    gradient_of,
    kink_between,
    linearise,
    prox_jacobian,
)
from jaxprox.derivatives.path_search import Line
from jaxprox.derivatives.symmetric import solve_symmetric
from jaxprox.linalg.krylov import Limits, Result
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem

PROX_ROUNDINGS = 16  # of u: the error of a prox that sorts or factorises
SADDLE_ROUNDINGS = 0.5  # the same at a saddle point, where most of u belongs to rows that are not active
_LONGEST_PROX = 1e3  # times γ
_DAMPING = 8  # in roundings: about the least curvature that a product with the Hessian can show
_LEVEL = 0.75  # of the curvature along a move: if the damping is this much of it, F has none
_DRIFT_ACCURACY = 0.25  # of the target
_TIE_ACCURACY = 1e-4  # a random right side has more than this share along a flat direction
_FAR = 2  # times u: how far a flat direction is searched for a kink
_SHORT = 1e-3  # of u: a move along a flat direction that leaves the residual near its rounding
_CLOSE = 1e-4  # of u: a step over which the curvature of F does not change
_MOST_EXCESS = 30  # times that length, or times the target: the most that rounding can call for
_MOST_ARRIVALS = 4  # rounding can keep the steps from getting shorter, or take them to and fro over a kink


class Iterate(NamedTuple):
    """An argument u of the prox, the point x, γ times a subgradient of h there, and N(u) in the frame."""

    u: PyTree
    x: PyTree
    subgradient: PyTree
    residual: Array


def evaluated(problem: Problem, frame: Frame, u: PyTree) -> Iterate:
    """The normal map at u, of f as it is written."""
    p = problem.h.apply_prox(u, frame.steps)
    subgradient = trees.sub(u, p)
    size, slope = norms(frame.flatten(p), frame.flatten(subgradient))
    # u − p has the rounding of p. With a longer step it has just its own, if the prox allows one.
    factor = jnp.clip(jnp.where(slope > 0, size / slope, 1), 1, _LONGEST_PROX)
    far = trees.axpy(factor, subgradient, p)
    back = trees.sub(far, problem.h.apply_prox(far, trees.scale(factor, frame.steps)))
    finer = trees.scale(1 / factor, back)
    change = trees.norm(frame.flatten(trees.sub(finer, subgradient)))
    subgradient = trees.where(change <= PROX_ROUNDINGS * trees.epsilon(p) * size, finer, subgradient)
    x = frame.uncentred(p)
    pull = frame.times_steps(gradient_of(problem.as_written, x))
    return Iterate(u, x, subgradient, frame.flatten(trees.add(pull, subgradient)))


class Goal(NamedTuple):
    """The residual to reach, the norm of u, and the result of `ties.repeats_of`."""

    target: Array
    size: Array
    repeats: Array | None


class Progress(NamedTuple):
    """The state between two steps.

    Attributes:
        iterate: The point reached.
        drift: What the damping left of the residual, if that is above the target, and otherwise zero. It has
            none of the rounding of the gradient, so it shows a slight slope along a flat direction.
        slack: The share of the residual by which a step may leave the tangent of the prox.
        done: Whether a step has shown that no kink lies between u and the solution.
        tied: Whether x has a nonzero too many all the same.
        budget: The steps of linear solves that are left.
        steps: The Newton steps that are left.
        arrivals: The short steps that were taken in full.
    """

    iterate: Iterate
    drift: Array
    slack: Array
    done: Array
    tied: Array
    budget: Array
    steps: Array
    arrivals: Array

    @property
    def going(self) -> Array:
        """Whether there is another step."""
        return (~self.done | self.tied) & (self.budget > 0) & (self.steps > 0)


def is_crowded(problem: Problem, frame: Frame, goal: Goal, iterate: Iterate) -> Array:
    """Whether x has one nonzero more than a unique solution can, where that may be a tie by chance."""
    return jnp.asarray(False) if goal.repeats is None else ties.excess(problem, frame, iterate.u) == 1


def _move(problem: Problem, at: Anchor, rhs: Array, limits: Limits) -> tuple[Array, System, Result]:
    """The change of u that adds `rhs` to the linearised normal map, with its system and its linear solve."""
    system = linearise(problem, at)
    result = solve_symmetric(problem, at, system.jacobian(rhs), limits)
    return system.newton_move(rhs, result.solution), system, result


def _taken(
    problem: Problem, line: Line, slack: Array, goal: Goal, stays: Array, far: Array
) -> tuple[Iterate, Array, Array]:
    """The iterate just past the first kink, the length of the way there, and the bend of the whole move.

    A move that goes `far` and meets no kink is not taken, since x is then one of many solutions.
    """
    length = trees.norm(line.move)
    bend = line.bend(jnp.ones_like(length))
    slack = jnp.where(far & (bend <= slack), goal.target, jnp.maximum(slack, goal.target))
    stays |= (far & (bend <= slack)) | ~jnp.isfinite(length)
    fraction = line.first_kink(slack, ~stays & (bend > slack))
    u = trees.where(stays, line.u, line.at(fraction))
    return evaluated(problem, line.frame, u), jnp.where(stays, 0, fraction * length), bend


def minimum_step(problem: Problem, frame: Frame, goal: Goal, last: Progress) -> Progress:
    """A step for the drift if there is one, and otherwise for the residual.

    The slope along a tie is too slight to show. So a first step stays, and gets a drift from a random right
    side. A second one follows that to the end of the tie.
    """
    (target, size, repeats), (u, x, _, residual), tied = goal, last.iterate, last.tied
    epsilon, drifting = trees.epsilon(residual), jnp.any(last.drift != 0)
    rhs = jnp.where(drifting, last.drift, jnp.where(tied, target * trees.scrambled(residual), -residual))
    rhs, damping = jnp.where(last.going, rhs, 0), jnp.full_like(size, _DAMPING * epsilon)
    at = Anchor(frame, x, u, damping)
    accuracy = jnp.where(tied, _TIE_ACCURACY, jnp.where(drifting, _DRIFT_ACCURACY, 1)) * target
    move, system, result = _move(problem, at, rhs, Limits(accuracy, last.budget, size))
    tangent = system.jacobian(move)
    slope, way, before = norms(rhs, tangent, residual)
    level = damping * way**2 > _LEVEL * trees.inner(tangent, rhs)
    flat, stays = drifting & level, ~last.going
    if repeats is not None:
        stays |= tied & ~(flat & ties.is_by_chance(problem, at, tangent, repeats))
        tangent = jnp.where(tied & (trees.inner(tangent, residual) > 0), -tangent, tangent)
    move = jnp.where(flat, tangent * (_FAR * size / way), move)  # the subgradient is constant along it
    line = Line.of(problem.h, frame, u, system.jacobian, move, PROX_ROUNDINGS * epsilon)
    far = flat | (level & (way > _FAR * size))
    iterate, length, bend = _taken(problem, line, last.slack * slope, goal, stays, far)

    arrived = (bend <= target) & result.reached & ~(drifting | tied)
    crossed = kink_between(system.jacobian, prox_jacobian(problem, frame, iterate.u), rhs)
    crossed &= length > line.rounding * size  # a shorter step is rounding
    excess = jnp.fmin(way / (_CLOSE * size), slope / target)
    arrivals = last.arrivals + (arrived & (excess <= _MOST_EXCESS)).astype(jnp.int32)
    done = jnp.isfinite(way) & ((length == 0) | (tied & (length < _SHORT * size)))
    lags = damping * way > target
    done |= arrived & (((excess <= 1) & ~crossed & ~(level & lags)) | (arrivals >= _MOST_ARRIVALS))
    probed, lagging = tied & ~drifting & (way > 0), arrived & lags & ~(crossed | done)
    return Progress(
        iterate,
        jnp.where(probed | lagging, jnp.where(probed, target / way, damping) * tangent, 0),
        jnp.where(trees.norm(iterate.residual) < before, last.slack, last.slack / 4),
        done,
        probed | (done & ~tied & is_crowded(problem, frame, goal, iterate)),
        last.budget - result.steps,
        last.steps - 1,
        arrivals,
    )


def saddle_step(problem: Problem, frame: Frame, goal: Goal, last: Progress) -> Progress:
    """A step for a pair (x, y). Its damping lets it go about as far along a flat direction as u is large."""
    (target, size, _), (u, x, _, residual) = goal, last.iterate
    epsilon, rhs = trees.epsilon(residual), jnp.where(last.going, -residual, 0)
    slope = trees.norm(rhs)
    at = Anchor(frame, x, u, jnp.maximum(slope / size, epsilon))
    move, system, result = _move(problem, at, rhs, Limits(target, last.budget, size))
    line = Line.of(problem.h, frame, u, system.jacobian, move, SADDLE_ROUNDINGS * epsilon)
    far = trees.norm(move) > size / 2
    iterate, length, bend = _taken(problem, line, last.slack * slope, goal, ~last.going, far)
    crossed = kink_between(system.jacobian, prox_jacobian(problem, frame, iterate.u), rhs)
    done = (length <= line.rounding * size) | ((bend <= last.slack * slope) & ~crossed)
    # The step may have stopped short of the kink that it heads for.
    done &= trees.norm(iterate.residual) <= jnp.maximum(2 * target, epsilon * size)
    return last._replace(iterate=iterate, done=done, budget=last.budget - result.steps, steps=last.steps - 1)
