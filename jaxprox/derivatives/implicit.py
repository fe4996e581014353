"""Derivatives of a solution through its fixed point x = prox_{γh}(x − γ∇f(x))."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import degeneracy
from jaxprox.derivatives.accuracy import Accuracy
from jaxprox.derivatives.checked import Effort, Solver, checked_solution, damped_solution
from jaxprox.derivatives.guarded import guarded_solution
from jaxprox.derivatives.linearise import Anchor, System, linearise
from jaxprox.derivatives.polish import CLOSE, Polished, krylov_budget, polish
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.derivatives.release import release, release_at_saddle
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.numerics.reductions import norms
from jaxprox.problem.modes import Map, jvp_of_moving
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.results.status import Status
from jaxprox.termination.thresholds import default_error
from jaxprox.tracing.jaxprs import with_plain_products

_LEAST_DAMPING, _MOST_DAMPING = {32: 1e-4, 64: 1e-8}, 0.1
_SHIFT = 128  # in units of ε: a difference over so short a way has two digits, and stays in the domain of f
_NEAR_SADDLE = 1e-4  # a relative residual that needs no polishing: the loosest that a default allows
_LARGE = 50_000  # entries of data. With fewer, all the slow products of a gradient take under a millisecond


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
    """Whether x is accurate enough to differentiate, given its status and its `relative` residual.

    That is so if it converged, or if rounding stopped it with half of its digits right. A run can also reach
    `max_steps` with a residual near rounding, because x still moves. The polish completes that one.
    """
    epsilon = trees.epsilon(relative)
    most = jnp.where(status == Status.MAX_STEPS.value, epsilon ** (2 / 3), epsilon**0.5)
    stopped = (status == Status.PRECISION_LIMIT.value) | (status == Status.MAX_STEPS.value)
    return (status == Status.CONVERGED.value) | (stopped & (relative <= most))


def damping_for(relative: Array) -> Array:
    """The damping for this relative residual. It biases a derivative no more than the error in x does."""
    return jnp.fmax(jnp.fmin(relative, _MOST_DAMPING), _LEAST_DAMPING[jnp.finfo(relative.dtype).bits])


def argument(problem: Problem, precond: Preconditioner, x: PyTree) -> PyTree:
    """x − γ∇f(x), centred."""
    return trees.sub(precond.centred(x), precond.times_steps(gradient_of(problem, x)))


def argument_as_returned(problem: Problem, precond: Preconditioner, solved: Solved) -> PyTree:
    """An argument u of the prox for the returned x. If a subgradient is known, prox(u) is exactly x."""
    u = argument(problem, precond, solved.x)
    if solved.subgradient is not None:
        own = trees.add(precond.centred(solved.x), precond.times_steps(solved.subgradient))
        u = trees.where(trees.all_finite(own), own, u)
    return u


class Returned(NamedTuple):
    """The x that a solve returns, and its residual if `Solved` has one."""

    x: PyTree
    residual: Array | None


def _returned(solved: Solved, end: Polished) -> tuple[Returned, Array]:
    """The x that a differentiated call returns, and whether it is close enough to the polished point.

    The polished point replaces the solve's x if the two differ noticeably and it passes the termination
    check. Close enough means within the error that `CONVERGED` promises.
    """
    precond, given = solved.precond, Returned(solved.x, solved.residual)
    if solved.certifies is None:
        return given, jnp.asarray(True)
    moved, size = norms(
        *(precond.flatten(precond.centred(z)) for z in (trees.sub(end.x, solved.x), solved.x))
    )
    far = end.settled & (moved > CLOSE * size)
    certified, residual = solved.certifies(end.x, precond.over_steps(end.subgradient), far)
    near = certified | (moved <= default_error(size) * size)
    return trees.where(certified, Returned(end.x, residual), given), near


class _Linearisation(NamedTuple):
    """Where to linearise, where to test uniqueness, whether x has a derivative, and the residual at x.

    A damped derivative is not checked, so it has None for `released_u` and `residual`.
    """

    at: Anchor
    released_u: PyTree
    sound: Array
    residual: Array | None = None
    effort: Effort | None = None
    discreteness: Array | None = None


def _prepared(problem: Problem, solved: Solved) -> tuple[_Linearisation, Returned]:
    """Polishes the solution. Returns the point at which to linearise, and the x that the call returns."""
    precond, x, given = solved.precond, solved.x, Returned(solved.x, solved.residual)
    if solved.damping is not None:
        u = argument_as_returned(problem, precond, solved)
        return _Linearisation(Anchor(precond, x, u, solved.damping), None, solved.sound), given
    budget = krylov_budget(solved.sound, solved.num_steps)
    if solved.error is not None:
        end = polish(problem, precond, x, solved.smooth_value, budget, error=solved.error)
        released_u = release_at_saddle(problem, precond, end)
        # Where many multipliers are barely determined, as in total variation, the steps rarely settle.
        sound = solved.sound & (end.settled | (solved.error <= _NEAR_SADDLE))
        effort = Effort.of_saddle(budget, solved.error)
        return _Linearisation(Anchor(precond, end.x, end.u), released_u, sound, end.residual, effort), given
    discreteness = degeneracy.discreteness_of(problem, x)
    end = polish(problem, precond, x, solved.smooth_value, budget, discreteness=discreteness)
    (returned, near), released_u = _returned(solved, end), release(problem, precond, end, budget)
    at, sound = Anchor(precond, end.x, end.u), solved.sound & end.settled & near
    return _Linearisation(at, released_u, sound, end.residual, None, discreteness), returned


def _with_quick_products(problem: Problem, compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, whose matrix products ask a CPU for no precision if the problem is large.

    That makes them several times quicker there, but doubles the program that JAX has to transform.
    """
    return with_plain_products(lambda _: compute())(None) if trees.size(problem) >= _LARGE else compute()


def _part_from_curvature(problem: Problem, precond: Preconditioner, x: PyTree) -> PyTree:
    """x − γ∇²f·x in the centred variables, by a finite difference, so that f needs no further derivative."""
    shift = _SHIFT * trees.epsilon(x)
    here, near = (argument(problem, precond, z) for z in (x, trees.scale(1 - shift, x)))
    return trees.scale(1 / shift, trees.sub(here, near))


def _accuracy(system: System, at: Anchor, residual: Array, order: int) -> Accuracy:
    in_x = jnp.ones(residual.shape, bool) if system.signs is None else system.signs > 0
    x = jnp.where(in_x, at.precond.flatten(at.precond.centred(at.x)), 0)
    return Accuracy(x, in_x, system.jacobian, residual, x, order)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fixed_point(throw: bool, order: int, problem: Problem, around: _Linearisation) -> PyTree:
    """x, for a derivative of this `order`."""
    return around.at.x


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@full_precision()
def _fixed_point_jvp(throw: bool, order: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, (at, released_u, sound, residual, effort, discreteness) = primals
    x, precond = _fixed_point(throw, order + 1, *primals), at.precond

    def right_side(tangents: Problem, for_change: bool) -> Array:
        own, point = lax.stop_gradient((problem, x)) if for_change else (problem, x)

        def step(problem: Problem) -> PyTree:
            u = (_part_from_curvature if for_change else argument)(problem.as_written, precond, point)
            return problem.h.apply_prox(trees.with_derivatives(at.u, u), precond.steps)

        return precond.flatten(jvp_of_moving(step, own, tangents)[1])

    u = trees.with_derivatives(at.u, argument(problem.as_written, precond, x))
    system = linearise(problem.as_written, at._replace(x=x, u=u))
    fixed = lax.stop_gradient(system)

    def solve(reverse: bool, apply: Map, rhs: Array) -> tuple[Array, Array]:
        solver = Solver(lax.stop_gradient(problem), at, fixed, reverse, effort)
        signed = fixed.signed if reverse else lambda v: v  # Kᵀ = SKS, where S holds the signs
        if at.damping is not None:
            return signed(damped_solution(solver, signed(rhs))), jnp.zeros((), rhs.dtype)
        given = solver, lambda v: signed(apply(signed(v))), signed(rhs), released_u, discreteness
        solution, error = _with_quick_products(problem, lambda: checked_solution(*given))
        return signed(solution), error

    accuracy = None if residual is None else _accuracy(fixed, at, residual, order)
    throws = throw and at.damping is None
    change = guarded_solution(system.fixed_point, right_side, tangents[0], solve, accuracy, sound, throws)
    return x, precond.uncentred(precond.unflatten(change, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(throw: bool, problem: Problem, solved: Solved) -> Returned:
    """`solved.x`, as a function of the problem. Under differentiation the polished point may replace it."""
    return Returned(solved.x, solved.residual)


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
@full_precision()
def _minimiser_jvp(throw: bool, primals: tuple[Problem, Solved], tangents: tuple[Problem, Solved]) -> PyTree:
    around, returned = _with_quick_products(primals[0], lambda: _prepared(*lax.stop_gradient(primals)))
    x, change = _fixed_point_jvp(throw, 1, (primals[0], around), tangents)
    returned = returned._replace(x=trees.with_derivatives(returned.x, x))
    return returned, Returned(change, trees.zeros_like(returned.residual))
