"""Derivatives of a solution through its fixed point x = prox_{γh}(x − γ∇f(x))."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import ties
from jaxprox.derivatives.checked import Effort, Solver, checked_solution, damped_solution
from jaxprox.derivatives.finish import Finished, finish
from jaxprox.derivatives.frame import Frame
from jaxprox.derivatives.linearise import Anchor, linearise
from jaxprox.derivatives.modes import Map, jvp_of_moving
from jaxprox.derivatives.release import released, released_at_saddle
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.results.status import Status
from jaxprox.tracing.host import raise_unless

_LEAST_BUDGET = 1000  # steps for finishing: enough for a small problem that was started near its solution
_LEAST_DAMPING, _MOST_DAMPING = {32: 1e-4, 64: 1e-8}, 0.1
_OFF_THE_KINK = 32  # roundings of a subgradient
_FAR = 1e-4  # of x: a finished point this far away would change the derivative of whatever uses x
_NEAR_SADDLE = 1e-4  # a relative residual that needs no finishing: the loosest that a default allows
_UNSOUND = (
    "The solution has no certified derivative. Either the solve did not converge, or it is not unique "
    "(duplicate columns, or more free variables than samples), or too ill-conditioned for this dtype. "
    'Add a small ridge penalty, tighten `rtol`, use float64, or pass `adjoint="damped"`.'
)


class Solved(NamedTuple):
    """A solve's result, with no derivative.

    Attributes:
        x: The point.
        smooth_value: f there.
        frame: The variables to differentiate in.
        sound: Whether x is accurate enough to have a derivative.
        num_steps: The steps that it took.
        residual: The residual that the solution reports.
        certifies: Whether a finished point may take the place of x, and its residual. It gets that point, a
            subgradient of h there, and whether the answer is wanted.
        damping: For a damped derivative, what is added to the scaled Hessian.
        subgradient: For a damped derivative, one of h at x. It is NaN if none is known.
        error: For a saddle point, its relative residual.
    """

    x: PyTree
    smooth_value: Array
    frame: Frame
    sound: Array
    num_steps: Array
    residual: Array | None = None
    certifies: Callable[[PyTree, PyTree, Array], tuple[Array, Array]] | None = None
    damping: Array | None = None
    subgradient: PyTree = None
    error: Array | None = None


def is_sound(status: Array, relative: Array) -> Array:
    """Whether a result has a derivative. One stopped by rounding will do, if half its digits are right."""
    close = relative <= trees.epsilon(relative) ** 0.5
    return (status == Status.CONVERGED.value) | ((status == Status.PRECISION_LIMIT.value) & close)


def damping_for(relative: Array) -> Array:
    """It follows the relative residual, so that it biases a derivative no more than the error in x."""
    return jnp.fmax(jnp.fmin(relative, _MOST_DAMPING), _LEAST_DAMPING[jnp.finfo(relative.dtype).bits])


def _argument(problem: Problem, frame: Frame, x: PyTree) -> PyTree:
    """x − γ∇f(x), centred."""
    return trees.sub(frame.centred(x), frame.times_steps(gradient_of(problem, x)))


def _argument_as_returned(problem: Problem, frame: Frame, solved: Solved) -> PyTree:
    """An argument of the prox for the returned point. With a subgradient, its prox is that very point."""
    u = _argument(problem, frame, solved.x)
    if solved.subgradient is not None:
        own = trees.add(frame.centred(solved.x), frame.times_steps(solved.subgradient))
        u = trees.where(trees.all_finite(own), own, u)
    return u


class Returned(NamedTuple):
    """The x that a solve returns, and its residual if `Solved` has one."""

    x: PyTree
    residual: Array | None


def _returned(solved: Solved, end: Finished) -> Returned:
    """The finished point if it is far from the result and is certified, and otherwise that result."""
    frame, given = solved.frame, Returned(solved.x, solved.residual)
    if solved.certifies is None:
        return given
    moved, size = norms(*(frame.flatten(frame.centred(z)) for z in (trees.sub(end.x, solved.x), solved.x)))
    certified, residual = solved.certifies(end.x, frame.over_steps(end.subgradient), moved > _FAR * size)
    return trees.where(certified, Returned(end.x, residual), given)


class _Linearisation(NamedTuple):
    """An anchor, the argument for the test of uniqueness unless it is damped, and whether x is sound."""

    at: Anchor
    pushed: PyTree
    sound: Array
    effort: Effort | None = None
    repeats: Array | None = None


def _prepared(problem: Problem, solved: Solved) -> tuple[_Linearisation, Returned]:
    """Where to differentiate, and what to return."""
    frame, x, given = solved.frame, solved.x, Returned(solved.x, solved.residual)
    if solved.damping is not None:
        u = _argument_as_returned(problem, frame, solved)
        return _Linearisation(Anchor(frame, x, u, solved.damping), None, solved.sound), given
    budget = jnp.where(solved.sound, 4 * jnp.maximum(solved.num_steps, _LEAST_BUDGET), 0)
    if solved.error is not None:
        end = finish(problem, frame, x, solved.smooth_value, budget, error=solved.error)
        pushed = released_at_saddle(problem, frame, end)
        # Where many multipliers are all but free, as in total variation, the steps rarely settle.
        sound = solved.sound & (end.settled | (solved.error <= _NEAR_SADDLE))
        effort = Effort.of_saddle(solved.num_steps, solved.error)
        return _Linearisation(Anchor(frame, end.x, end.u), pushed, sound, effort), given
    repeats = ties.repeats_of(problem, x)
    end = finish(problem, frame, x, solved.smooth_value, budget, repeats=repeats)
    pushed, sound = released(problem, frame, end, budget), solved.sound & end.settled
    return _Linearisation(Anchor(frame, end.x, end.u), pushed, sound, repeats=repeats), _returned(solved, end)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(throw: bool, problem: Problem, around: _Linearisation) -> PyTree:
    return around.at.x


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@full_precision()
def _fixed_point_jvp(throw: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, (at, pushed, sound, effort, repeats) = primals
    x, frame = _fixed_point(throw, *primals), at.frame

    def step(problem: Problem) -> tuple[PyTree, PyTree]:
        u = trees.with_derivatives(at.u, _argument(problem.as_written, frame, x))
        return problem.h.apply_prox(u, frame.steps), u

    (_, u), (push, _) = jvp_of_moving(step, problem, tangents[0])
    system = linearise(problem.as_written, at._replace(x=x, u=u))

    def solve(reverse: bool, apply: Map, rhs: Array) -> Array:
        solver = Solver(lax.stop_gradient(problem), at, lax.stop_gradient(system), reverse, effort)
        if not reverse or system.signs is None:
            return solution_of(solver, apply, rhs)
        signed = solver.system.signed  # on both sides of K, the signs give its transpose
        return signed(solution_of(solver, lambda v: signed(apply(signed(v))), signed(rhs)))

    def solution_of(solver: Solver, apply: Map, rhs: Array) -> Array:
        if at.damping is not None:
            return damped_solution(solver, rhs)
        solution, certain = checked_solution(solver, apply, jnp.where(sound, rhs, 0), pushed, repeats)
        certain &= sound | (trees.norm(rhs) == 0)
        if throw:
            certain = raise_unless(certain, lambda: _UNSOUND, ())
        return jnp.where(certain, solution, jnp.nan)

    solves = (functools.partial(solve, reverse) for reverse in (False, True))
    change = lax.custom_linear_solve(system.fixed_point, frame.flatten(push), *solves)
    return x, frame.uncentred(frame.unflatten(change, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(throw: bool, problem: Problem, solved: Solved) -> Returned:
    """`solved.x`, as a function of the problem. A derivative may put the finished point in its place."""
    return Returned(solved.x, solved.residual)


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
@full_precision()
def _minimiser_jvp(throw: bool, primals: tuple[Problem, Solved], tangents: tuple[Problem, Solved]) -> PyTree:
    around, returned = _prepared(*lax.stop_gradient(primals))
    x, change = _fixed_point_jvp(throw, (primals[0], around), tangents)
    returned = returned._replace(x=trees.with_derivatives(returned.x, x))
    return returned, Returned(change, trees.zeros_like(returned.residual))


def moved_value(term: Any, u: PyTree, steps: PyTree, gradient: PyTree) -> Array:
    """What a term adds to the derivative of the least value, where the rest has this gradient.

    A constraint has no value to differentiate. It acts by moving the prox against the gradient.
    """
    # Exactly at a threshold, the prox would move off a kink at which the value shows no slope.
    subgradient = lax.stop_gradient(trees.sub(u, term.apply_prox(u, steps)))
    moved = term.apply_prox(trees.axpy(-_OFF_THE_KINK * trees.epsilon(u), subgradient, u), steps)
    return term.value(moved) + trees.inner(gradient, moved)


@jax.custom_jvp
def minimum(problem: Problem, x: PyTree, solved: Solved) -> Array:
    """F at the minimiser x, as a function of the problem. Its first derivative needs no linear solve."""
    return solved.smooth_value + problem.h.value(solved.x)


@functools.partial(minimum.defjvp, symbolic_zeros=True)
@full_precision()
def _minimum_jvp(primals: tuple[Problem, PyTree, Solved], tangents: tuple[Problem, PyTree, Solved]) -> PyTree:
    problem, x, solved = primals
    frame, x = solved.frame, trees.with_derivatives(solved.x, x)
    gradient = frame.centring.shear_dual(gradient_of(problem, x), -1)
    u = _argument_as_returned(lax.stop_gradient(problem), frame, solved)
    u = trees.with_derivatives(u, _argument(problem, frame, x))

    def envelope(problem: Problem) -> Array:
        return problem.f.evaluate(x, problem.f.image(x))[0] + moved_value(problem.h, u, frame.steps, gradient)

    change = jvp_of_moving(envelope, problem, tangents[0])[1]
    return minimum(*primals), change * jnp.where(solved.sound, 1, jnp.nan).astype(change.dtype)
