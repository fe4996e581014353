"""Newton steps that polish a solution before it is differentiated, or to estimate its error.

A point within the tolerance may still have one nonzero too many. Its derivative is then very different from
that of the exact solution, or does not exist.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import degeneracy
from jaxprox.derivatives.krylov_step import krylov_step
from jaxprox.derivatives.linearise import Anchor, kink_between, prox_jacobian
from jaxprox.derivatives.normal_map import Iterate, evaluated
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.linalg.krylov import REFINEMENT, Limits
from jaxprox.newton.corrections import Corrections
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import PROX_ROUNDINGS
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.termination.progress import Progress

_MOST_STEPS = 50  # a solution is rarely more than two kinks away, unless F is almost flat
_LEAST_BUDGET = 1000  # steps of a solve: four times as many Krylov steps suffice for a small problem
_SUBGRADIENT_RTOL = 2e-6  # of the subgradient, which decides the active set: the most residual left
_SADDLE_ERROR = 1e-6  # the most relative residual left at a saddle point
_ROUGH = 0.1  # of the right side: a solve that leaves less still shows the size of the correction
CLOSE = 1e-4  # of ‖u‖: a step that changes neither the curvature of F nor the derivative of what uses x
_SHORT = 3e-3  # of ‖u‖: a step that rounding alone can cause
_PROBES = 2  # a random vector can be too near to orthogonal to the null direction for one to find it
_MOST_IDLE = 3  # short steps that do not halve the residual. Rounding can make them cycle over a kink


class Polished(NamedTuple):
    """The point that the Newton steps reached.

    Attributes:
        x: The point.
        u: The argument of the prox that gives it.
        subgradient: γ times a subgradient of h there.
        residual: The normal map at u (see `normal_map.py`), as a preconditioned vector.
        uncertainty: How far each entry of u may be from its exact value, in the preconditioned variables.
        settled: Whether the steps have shown that no kink of the prox lies between u and the solution.
        error: With `xtol`, an estimate of ‖x − x*‖∞.
    """

    x: PyTree
    u: PyTree
    subgradient: PyTree
    residual: Array
    uncertainty: Array
    settled: Array
    error: Array


class _Task(NamedTuple):
    """The arguments of `polish`, with the residual to reach as `target`, and ‖u‖ as `size`."""

    problem: Problem
    precond: Preconditioner
    target: Array
    size: Array
    discreteness: Array | None
    xtol: Array | None

    def extent(self, tree: PyTree) -> Array:
        """‖·‖∞ of a tree like x, or of the part for x of a pair (x, y)."""
        return trees.largest(trees.modulus(tree if self.precond.signs(tree) is None else tree[0]))

    def probes(self, iterate: Iterate, done: Array) -> Array:
        """`_State.probes`. Only with `discreteness` can x have one nonzero more than a unique solution."""
        if self.discreteness is None:
            return jnp.int32(0)
        extra = degeneracy.surplus_entries(self.problem, self.precond, iterate.u) == 1
        return jnp.where(done & extra, jnp.int32(_PROBES), 0)


class _State(NamedTuple):
    """The state between two steps.

    Attributes:
        iterate: The point reached.
        progress: Its residual when that had last halved, and the short steps since then.
        done: Whether further steps would change nothing but rounding errors.
        probes: If x nevertheless has one nonzero too many, the tries that are left to find a null direction.
        probe: The guess at that direction.
        corrections: With `xtol`, what they show of the error of x.
        budget: The Krylov steps that are left.
        steps: The Newton steps that are left.
    """

    iterate: Iterate
    progress: Progress
    done: Array
    probes: Array
    probe: Array
    corrections: Corrections
    budget: Array
    steps: Array

    @property
    def going(self) -> Array:
        return (~self.done | (self.probes > 0)) & (self.budget > 0) & (self.steps > 0)


def _step(task: _Task, last: _State) -> _State:
    """One step. At a degenerate point, it follows a null direction until an entry reaches zero."""
    problem, precond, size, probing = task.problem, task.precond, task.size, last.probes > 0
    before = trees.norm(last.iterate.residual)
    limits = Limits(task.target, jnp.where(last.going, last.budget, 0), size)
    if task.xtol is not None:
        # The error of x may show only in a small part of the residual, even if that is all rounding errors.
        # No solve may use up the steps, since the estimate needs another.
        limits = Limits(jnp.minimum(task.target, REFINEMENT * before), limits.steps // 2, size)
    step, u = krylov_step(problem, precond, last.iterate, limits, jnp.where(probing, last.probe, 0))
    iterate, found = evaluated(problem, precond, u), step.system
    old, new = (prox_jacobian(problem, precond, own) for own in (last.iterate.u, u))
    crossed = kink_between(old, new, iterate.residual)
    distance, after = norms(found.move, iterate.residual)
    stays = found.flat & step.solved  # a null direction that meets no kink: x is one of many solutions
    if task.discreteness is not None:
        at = Anchor(precond, last.iterate.x, last.iterate.u)
        accidental = degeneracy.is_accidental(problem, at, found.tangent, task.discreteness)
        stays |= probing & ~(found.flat & accidental)

    short = found.reached & (step.length * distance <= _SHORT * size)
    # A step that a kink has stopped is progress, however short it is.
    counts = (distance <= _SHORT * size) & (step.solved | ~crossed)
    idle = jnp.where(short, last.progress.mark + counts.astype(jnp.int32), 0)
    progress = Progress(last.progress.record, idle).noted(after, 0, 1 / 2)
    close = (distance <= CLOSE * size) | (before <= task.target)
    failed, corrections = step.failed, last.corrections
    if task.xtol is not None:
        failed |= ~found.reached & ~(found.left <= _ROUGH)
        largest = task.extent(precond.uncentred(precond.unflatten(found.tangent, u)))
        corrections = trees.where(
            failed, corrections, corrections.noted(found.tangent / size, largest, step.solved)
        )
        close = corrections.error <= task.xtol / 2 * task.extent(iterate.x)
    arrived = step.solved & found.reached & close & ~crossed
    done = (stays | arrived | (probing & short) | (progress.mark >= _MOST_IDLE)) & ~failed
    iterate = trees.where(stays | failed, last.iterate, iterate)
    return _State(
        iterate,
        progress,
        done,
        jnp.where(probing, jnp.where(found.flat, 0, last.probes - 1), task.probes(iterate, done)),
        jnp.where(probing, found.tangent, last.probe),
        corrections,
        last.budget - found.steps,
        jnp.where(failed, 0, last.steps - 1),
    )


def krylov_budget(wanted: Array, num_steps: Array) -> Array:
    """The Krylov steps for polishing the result of a solve that took these steps."""
    return jnp.where(wanted, 4 * jnp.maximum(num_steps, _LEAST_BUDGET), 0)


def polish(
    problem: Problem,
    precond: Preconditioner,
    x: PyTree,
    value: Array,
    budget: Array,
    *,
    discreteness: Array | None = None,
    error: Array | None = None,
    xtol: Array | None = None,
) -> Polished:
    """Newton steps from x, where f has this value. Their linear solves take at most `budget` steps in all.

    If they increase the residual, the starting point is returned. If `discreteness` is given, they also
    resolve an accidental degeneracy (see `degeneracy.py`). For a saddle point, `error` is its relative
    residual. With `xtol`, the steps go on until a correction is within that share of x, or they stall.
    """
    gradient = precond.times_steps(gradient_of(problem, x))
    first = evaluated(problem, precond, trees.sub(precond.centred(x), gradient))
    before, gradient_size, size, subgradient_size = norms(
        first.residual, *map(precond.flatten, (gradient, first.u, first.subgradient))
    )
    epsilon = trees.epsilon(x)
    if error is None:
        # In these variables √(2|f|) is the size of the terms that cancel in each entry of the gradient.
        noise = epsilon * (gradient_size + jnp.sqrt(jnp.abs(value) * first.residual.size / 2))
        target = jnp.minimum(
            REFINEMENT * before,
            jnp.where(subgradient_size > 0, _SUBGRADIENT_RTOL * subgradient_size, jnp.inf),
        )
    else:  # most of u belongs to rows that are not active
        noise, target = epsilon * size / 4, jnp.fmin(REFINEMENT, _SADDLE_ERROR / error) * before
    task = _Task(problem, precond, jnp.maximum(noise, target), size, discreteness, xtol)
    done, unknown = (before <= noise) & (xtol is None), Corrections.none(first.residual)
    progress, steps = Progress(before, jnp.zeros_like(budget)), jnp.full_like(budget, _MOST_STEPS)
    probe = trees.scrambled(first.residual)
    start = _State(first, progress, done, task.probes(first, done), probe, unknown, budget, steps)
    last = lax.while_loop(lambda last: last.going, partial(_step, task), start)
    after = trees.norm(last.iterate.residual)
    better = after <= before + 2 * PROX_ROUNDINGS * epsilon * size
    end, settled = trees.where(better, last.iterate, first), better & last.done
    if error is not None:
        settled &= after <= jnp.maximum(2 * task.target, epsilon * size)
    uncertainty = jnp.where(settled & (last.budget > 0), task.target, jnp.maximum(before, noise))
    distance = last.corrections.error + task.extent(trees.sub(last.iterate.x, end.x))
    return Polished(end.x, end.u, end.subgradient, end.residual, uncertainty, settled, distance)
