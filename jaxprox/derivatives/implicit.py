"""Derivatives of a solution through its fixed point x = prox_{γh}(x − γ∇f(x))."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import degeneracy
from jaxprox.derivatives.checked import Effort, Solver, checked_solution, damped_solution
from jaxprox.derivatives.linearise import Anchor, linearise
from jaxprox.derivatives.modes import Map, jvp_of_moving
from jaxprox.derivatives.polish import Polished, polish
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.derivatives.release import release, release_at_saddle
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.results.status import Status
from jaxprox.tracing.host import raise_unless

_LEAST_BUDGET = 1000  # Krylov steps for polishing: enough for a small problem started near its solution
_LEAST_DAMPING, _MOST_DAMPING = {32: 1e-4, 64: 1e-8}, 0.1
_OFF_THE_KINK = 32  # the relative shortening of a subgradient, in units of ε
_FAR = 1e-4  # of ‖x‖: if polishing moves x this far, it changes the derivative of whatever uses x
_NEAR_SADDLE = 1e-4  # a relative residual that needs no polishing: the loosest that a default allows
UNSOUND = (
    "The solution has no certified derivative. Either the solve did not converge, or it is not unique "
    "(duplicate columns, or more free variables than samples), or too ill-conditioned for this dtype. "
    'Add a small ridge penalty, tighten `rtol`, use float64, or pass `adjoint="damped"`.'
)


class Solved(NamedTuple):
    """The result of a solve, as the derivative rules need it. It carries no derivative itself.

    Attributes:
        x: The point.
        smooth_value: f there.
        precond: The change of variables for the linear system.
        sound: Whether x is accurate enough to have a derivative.
        num_steps: The steps that the solve took.
        residual: The residual that the solution reports.
        certifies: Maps a polished point, a subgradient of h there, and whether the answer is wanted, to
            whether that point passes the termination check, and its residual.
        damping: For a damped derivative, what is added to the diagonal of the scaled Hessian.
        subgradient: For a damped derivative, a subgradient of h at x. It is NaN if none is known.
        error: For a saddle point, its relative residual.
        factorisable: For a problem that is small enough, what gives its `factorised.SaddlePoint`.
    """

    x: PyTree
    smooth_value: Array
    precond: Preconditioner
    sound: Array
    num_steps: Array
    residual: Array | None = None
    certifies: Callable[[PyTree, PyTree, Array], tuple[Array, Array]] | None = None
    damping: Array | None = None
    subgradient: PyTree = None
    error: Array | None = None
    factorisable: Callable[[], Any] | None = None


def is_sound(status: Array, relative: Array) -> Array:
    """Whether a result has a derivative: it converged, or rounding stopped it with half its digits right."""
    close = relative <= trees.epsilon(relative) ** 0.5
    return (status == Status.CONVERGED.value) | ((status == Status.PRECISION_LIMIT.value) & close)


def damping_for(relative: Array) -> Array:
    """The damping for this relative residual. It biases a derivative no more than the error in x does."""
    return jnp.fmax(jnp.fmin(relative, _MOST_DAMPING), _LEAST_DAMPING[jnp.finfo(relative.dtype).bits])


def _argument(problem: Problem, precond: Preconditioner, x: PyTree) -> PyTree:
    """x − γ∇f(x), centred."""
    return trees.sub(precond.centred(x), precond.times_steps(gradient_of(problem, x)))


def _argument_as_returned(problem: Problem, precond: Preconditioner, solved: Solved) -> PyTree:
    """An argument u of the prox for the returned x. If a subgradient is known, prox(u) is exactly x."""
    u = _argument(problem, precond, solved.x)
    if solved.subgradient is not None:
        own = trees.add(precond.centred(solved.x), precond.times_steps(solved.subgradient))
        u = trees.where(trees.all_finite(own), own, u)
    return u


class Returned(NamedTuple):
    """The x that a solve returns, and its residual if `Solved` has one."""

    x: PyTree
    residual: Array | None


def _returned(solved: Solved, end: Polished) -> Returned:
    """The polished point if it is far from the solve's x and is certified, and otherwise that x."""
    precond, given = solved.precond, Returned(solved.x, solved.residual)
    if solved.certifies is None:
        return given
    moved, size = norms(
        *(precond.flatten(precond.centred(z)) for z in (trees.sub(end.x, solved.x), solved.x))
    )
    certified, residual = solved.certifies(end.x, precond.over_steps(end.subgradient), moved > _FAR * size)
    return trees.where(certified, Returned(end.x, residual), given)


class _Linearisation(NamedTuple):
    """Where to linearise, where to test uniqueness (None if damped), and whether x has a derivative."""

    at: Anchor
    released_u: PyTree
    sound: Array
    effort: Effort | None = None
    discreteness: Array | None = None


def _prepared(problem: Problem, solved: Solved) -> tuple[_Linearisation, Returned]:
    """Where to differentiate, and what to return."""
    precond, x, given = solved.precond, solved.x, Returned(solved.x, solved.residual)
    if solved.damping is not None:
        u = _argument_as_returned(problem, precond, solved)
        return _Linearisation(Anchor(precond, x, u, solved.damping), None, solved.sound), given
    budget = jnp.where(solved.sound, 4 * jnp.maximum(solved.num_steps, _LEAST_BUDGET), 0)
    if solved.error is not None:
        end = polish(problem, precond, x, solved.smooth_value, budget, error=solved.error)
        released_u = release_at_saddle(problem, precond, end)
        # Where many multipliers are barely determined, as in total variation, the steps rarely settle.
        sound = solved.sound & (end.settled | (solved.error <= _NEAR_SADDLE))
        effort = Effort.of_saddle(solved.num_steps, solved.error)
        return _Linearisation(Anchor(precond, end.x, end.u), released_u, sound, effort), given
    discreteness = degeneracy.discreteness_of(problem, x)
    end = polish(problem, precond, x, solved.smooth_value, budget, discreteness=discreteness)
    released_u, sound = release(problem, precond, end, budget), solved.sound & end.settled
    return _Linearisation(
        Anchor(precond, end.x, end.u), released_u, sound, discreteness=discreteness
    ), _returned(solved, end)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(throw: bool, problem: Problem, around: _Linearisation) -> PyTree:
    return around.at.x


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@full_precision()
def _fixed_point_jvp(throw: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, (at, released_u, sound, effort, discreteness) = primals
    x, precond = _fixed_point(throw, *primals), at.precond

    def step(problem: Problem) -> tuple[PyTree, PyTree]:
        u = trees.with_derivatives(at.u, _argument(problem.as_written, precond, x))
        return problem.h.apply_prox(u, precond.steps), u

    (_, u), (step_tangent, _) = jvp_of_moving(step, problem, tangents[0])
    system = linearise(problem.as_written, at._replace(x=x, u=u))

    def solve(reverse: bool, apply: Map, rhs: Array) -> Array:
        solver = Solver(lax.stop_gradient(problem), at, lax.stop_gradient(system), reverse, effort)
        if not reverse or system.signs is None:
            return solution_of(solver, apply, rhs)
        signed = solver.system.signed  # Kᵀ = SKS, where S holds the signs
        return signed(solution_of(solver, lambda v: signed(apply(signed(v))), signed(rhs)))

    def solution_of(solver: Solver, apply: Map, rhs: Array) -> Array:
        if at.damping is not None:
            return damped_solution(solver, rhs)
        solution, certain = checked_solution(
            solver, apply, jnp.where(sound, rhs, 0), released_u, discreteness
        )
        certain &= sound | (trees.norm(rhs) == 0)
        if throw:
            certain = raise_unless(certain, lambda: UNSOUND, ())
        return jnp.where(certain, solution, jnp.nan)

    solves = (functools.partial(solve, reverse) for reverse in (False, True))
    change = lax.custom_linear_solve(system.fixed_point, precond.flatten(step_tangent), *solves)
    return x, precond.uncentred(precond.unflatten(change, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(throw: bool, problem: Problem, solved: Solved) -> Returned:
    """`solved.x`, as a function of the problem. Under differentiation the polished point may replace it."""
    return Returned(solved.x, solved.residual)


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
@full_precision()
def _minimiser_jvp(throw: bool, primals: tuple[Problem, Solved], tangents: tuple[Problem, Solved]) -> PyTree:
    around, returned = _prepared(*lax.stop_gradient(primals))
    x, change = _fixed_point_jvp(throw, (primals[0], around), tangents)
    returned = returned._replace(x=trees.with_derivatives(returned.x, x))
    return returned, Returned(change, trees.zeros_like(returned.residual))


def moved_value(term: Any, u: PyTree, steps: PyTree, gradient: PyTree) -> Array:
    """term(p) + ⟨gradient, p⟩ at p = prox(u), whose derivative is the term's part in that of min F.

    `gradient` is that of the rest of F. An indicator has no value to differentiate: it contributes by moving
    p.
    """
    # Exactly at a threshold, p would have a derivative at a kink where the term's value has none.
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
    precond, x = solved.precond, trees.with_derivatives(solved.x, x)
    gradient = precond.centring.shear_dual(gradient_of(problem, x), -1)
    u = _argument_as_returned(lax.stop_gradient(problem), precond, solved)
    u = trees.with_derivatives(u, _argument(problem, precond, x))

    def envelope(problem: Problem) -> Array:
        return problem.f.evaluate(x, problem.f.image(x))[0] + moved_value(
            problem.h, u, precond.steps, gradient
        )

    change = jvp_of_moving(envelope, problem, tangents[0])[1]
    return minimum(*primals), change * jnp.where(solved.sound, 1, jnp.nan).astype(change.dtype)
