"""Derivatives of a solution through its fixed point x = prox_{γh}(x − γ∇f(x))."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox.driver.derivatives.linearise import Map, coordinates, gradient_of, linearise, times_steps
from jaxprox.driver.derivatives.symmetric import solve_symmetric
from jaxprox.driver.outcome import raise_unless
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.scaling.metric import Metric, fitted_metric

_ROUNDINGS = 64  # of the solution: the residual that an ill-conditioned system is allowed
_MOST_ERROR = 0.01  # of the right side: beyond this, rounding is no excuse
_UNSOUND = (
    "The solution has no certified derivative. Either the solve did not converge, or it is not unique "
    "(duplicate columns, or more free variables than samples), or too ill-conditioned for this dtype. "
    "Add a small ridge penalty, tighten `rtol`, or use float64."
)


class Solved(NamedTuple):
    """A solve's result, with no derivative.

    `scales` is the metric that the curvature of f suggests. `sound` says whether x is accurate enough to have
    a derivative.
    """

    x: PyTree
    smooth_value: Array
    lipschitz: Array
    scales: Metric
    sound: Array


def jvp_of_moving(
    function: Callable[[Problem], PyTree], problem: Problem, tangent: Problem
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in just the leaves that move, so that fixed data cost no products."""
    leaves, structure = jax.tree.flatten(problem)
    moving = {
        i: leaf for i, leaf in enumerate(jax.tree.leaves(tangent)) if not isinstance(leaf, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def _steps(problem: Problem, solved: Solved) -> PyTree:
    """γ. Any value gives the same derivative, so scale it to the curvature where that is possible."""
    diagonal = fitted_metric(lax.stop_gradient(problem), solved.scales).diagonal
    return 1 / solved.lipschitz if diagonal is None else jax.tree.map(jnp.reciprocal, diagonal)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(throw: bool, problem: Problem, solved: Solved) -> PyTree:
    """`solved.x`, as a function of the problem."""
    return solved.x


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
def _minimiser_jvp(throw: bool, primals: tuple[Problem, Solved], tangents: tuple[Problem, Solved]) -> PyTree:
    problem, solved = primals
    x, steps = minimiser(throw, problem, solved), _steps(problem, solved)
    flatten, unflatten = coordinates(solved.x, steps)

    # A reading of f only speeds up the linear solves, whose results are checked against f as it is written.
    def step(problem: Problem) -> tuple[PyTree, PyTree]:
        pull = times_steps(steps, gradient_of(problem.as_written, x))
        return problem.h.apply_prox(trees.sub(x, pull), steps), pull

    (_, pull), (push, _) = jvp_of_moving(step, problem, tangents[0])
    system = linearise(problem.as_written, x, trees.sub(x, pull), steps)
    frozen = lax.stop_gradient((problem, x, pull))

    def checked(apply: Map, rhs: Array, solution: Array, regular: Array) -> Array:
        epsilon, size = trees.epsilon(rhs), trees.norm(rhs)
        allowed = epsilon**0.5 * size + jnp.minimum(
            _ROUNDINGS * epsilon * trees.norm(solution), _MOST_ERROR * size
        )
        sound = (size == 0) | (solved.sound & regular & (trees.norm(apply(solution) - rhs) <= allowed))
        if throw:
            sound = raise_unless(sound, lambda: _UNSOUND, ())
        return jnp.where(sound, jnp.where(size == 0, 0, solution), jnp.nan)

    def solve(apply: Map, rhs: Array) -> Array:
        u, regular = solve_symmetric(*frozen, steps, system.jacobian(system.descent(rhs)))
        return checked(apply, rhs, rhs + system.jacobian(u), regular)

    def solve_transposed(apply: Map, rhs: Array) -> Array:
        u, regular = solve_symmetric(*frozen, steps, system.jacobian(rhs))
        return checked(apply, rhs, rhs + system.descent(system.jacobian(u)), regular)

    return x, unflatten(lax.custom_linear_solve(system.fixed_point, flatten(push), solve, solve_transposed))


@jax.custom_jvp
def minimum(problem: Problem, x: PyTree, solved: Solved) -> Array:
    """F at the minimiser x, as a function of the problem. Its first derivative needs no linear solve."""
    return solved.smooth_value + problem.h.value(x)


@functools.partial(minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(primals: tuple[Problem, PyTree, Solved], tangents: tuple[Problem, PyTree, Solved]) -> PyTree:
    problem, x, solved = primals
    steps, gradient = _steps(problem, solved), gradient_of(problem, x)
    u = trees.sub(x, times_steps(steps, gradient))

    def envelope(problem: Problem) -> Array:
        # A constraint has no value to differentiate. It acts by moving the prox against the gradient.
        moved = problem.h.apply_prox(u, steps)
        return (
            problem.f.evaluate(x, problem.f.image(x))[0]
            + problem.h.value(moved)
            + trees.inner(gradient, moved)
        )

    change = jvp_of_moving(envelope, problem, tangents[0])[1]
    return minimum(problem, x, solved), change * jnp.where(solved.sound, 1, jnp.nan).astype(change.dtype)
