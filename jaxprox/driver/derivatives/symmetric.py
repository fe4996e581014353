"""Solving J(I − KJ)u = rhs by conjugate gradients, on a small support, with a test of uniqueness."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver.derivatives.linearise import Map, coordinates, linearise
from jaxprox.driver.working_sets import costs, selection
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import products, sums
from jaxprox.problem.problem import Problem

_FLAT, _ZERO = 4, 16  # in roundings: a curvature, or an entry of J, below this is none
_STEPS_PER_ENTRY, _SMALL, _MOST_STEPS = 20, 10, 100_000  # rounding can need many times the n steps of theory
_FINEST = 1e-12  # x itself is never more accurate
_PROBE_ACCURACY = 1e-3  # times the part of a random vector that a null space would keep
_MOST_PUSH = 1e-5  # of the gradient: above the default tolerance, so that a kink shows
_SPARE_ROWS = 8  # beyond the one nonzero for each sample that a unique lasso can have


def conjugate_gradients(apply: Map, rhs: Array, accuracy: float) -> tuple[Array, Array]:
    """The solution of a semidefinite system, and whether the residual fell by the factor `accuracy`.

    It stops at a direction with no curvature to speak of, which shows that the system is singular.
    """
    unit = trees.norm(rhs)
    rhs = rhs / jnp.where(unit > 0, unit, 1)
    flat, most = _FLAT * trees.epsilon(rhs), min(_STEPS_PER_ENTRY * (rhs.size + _SMALL), _MOST_STEPS)

    def going(carry: tuple[Array, ...]) -> Array:
        *_, square, _, left = carry
        return (square > accuracy**2) & (left > 0)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, square, steepest, left = carry
        image = apply(direction)
        curvature, extent = sums(products(direction, image), products(direction, direction))
        rayleigh = jnp.abs(curvature) / extent
        usable = rayleigh > flat * steepest
        length = jnp.where(usable, square / curvature, 0)
        residual = residual - length * image
        (next_square,) = sums(products(residual, residual))
        solution, direction = solution + length * direction, residual + next_square / square * direction
        return (
            solution,
            residual,
            direction,
            next_square,
            jnp.maximum(steepest, rayleigh),
            jnp.where(usable, left - 1, 0),
        )

    square = trees.squared_norm(rhs)
    start: tuple[Array, ...] = (
        jnp.zeros_like(rhs),
        rhs,
        rhs,
        square,
        jnp.zeros_like(square),
        jnp.asarray(most, jnp.int32),
    )
    solution, _, _, square, _, _ = lax.while_loop(going, step, start)
    return unit * solution, square <= accuracy**2


def _past_kinks(x: PyTree, pull: PyTree) -> PyTree:
    """The argument of the prox, pushed on a little, so that a variable free to leave zero does."""
    return trees.axpy(-1 - min(trees.epsilon(x) ** 0.5, _MOST_PUSH), pull, x)


def _solve(
    problem: Problem, x: PyTree, pull: PyTree, steps: PyTree, rhs: Array, wanted: Array
) -> tuple[Array, Array]:
    """The solution, and whether the matrix is regular on the range of J. It idles unless `wanted`."""
    epsilon = trees.epsilon(x)
    system = linearise(problem, x, trees.sub(x, pull), steps)
    wider = linearise(problem, x, _past_kinks(x, pull), steps)
    probe = wider.jacobian(trees.scrambled(rhs))  # a singular matrix cannot solve for a random right side
    idle = ~wanted | (trees.norm(probe) <= _ZERO * epsilon * rhs.size**0.5)  # J may be zero but for rounding
    solution, _ = conjugate_gradients(system.symmetric, jnp.where(idle, 0, rhs), max(_FINEST, 2 * epsilon))
    _, regular = conjugate_gradients(
        wider.symmetric, jnp.where(idle, 0, probe), _PROBE_ACCURACY / rhs.size**0.5
    )
    return solution, regular


def solve_symmetric(
    problem: Problem, x: PyTree, pull: PyTree, steps: PyTree, rhs: Array
) -> tuple[Array, Array]:
    """The u with J(I − KJ)u = rhs at x, where `pull` is γ∇f(x), and whether x is locally unique."""
    sizes = costs.working_set_sizes(problem) if selection.is_sparse_model(problem, x) else []
    if not sizes:
        return _solve(problem, x, pull, steps, rhs, jnp.asarray(True))
    count = min(sizes[-1], max(sizes[0], problem.f.stored_matrix.shape[0] + _SPARE_ROWS))
    flatten, unflatten = coordinates(x, steps)
    noise = jax.tree.map(lambda noise, leaf: noise.astype(leaf.dtype), trees.scrambled(x), x)
    moved = jax.jvp(lambda u: problem.h.apply_prox(u, steps), (_past_kinks(x, pull),), (noise,))
    active = selection.row_sizes(problem, moved[0]) + selection.row_sizes(problem, moved[1]) > 0
    small = (jnp.sum(active) <= count) & problem.f.stored_matrix.fits(active, count)
    subset = selection.best_rows(problem, active.astype(jnp.float32), count)
    own_steps = steps if jax.tree_util.all_leaves([steps]) and not jnp.ndim(steps) else subset.take(steps)
    own_flatten, own_unflatten = coordinates(subset.take(x), own_steps)
    # Both solves are in the program, and one of them takes no step. Under `vmap` a `cond` would run both.
    own_rhs = own_flatten(subset.take(unflatten(rhs)))
    near, near_regular = _solve(
        subset.restricted(x), subset.take(x), subset.take(pull), own_steps, own_rhs, small
    )
    far, far_regular = _solve(problem, x, pull, steps, rhs, ~small)
    return flatten(subset.put(own_unflatten(near), x)) + far, near_regular & far_regular
