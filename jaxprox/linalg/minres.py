"""MINRES (Paige and Saunders, 1975), for the indefinite system of a saddle point. It may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.linalg.krylov import Task, solver
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import products, sums
from jaxprox.numerics.rounding import ROUNDINGS


class _Iterate(NamedTuple):
    """The last two Lanczos `vectors` and search `directions`, and the last Givens rotation.

    `near` and `far` are the entries one and two places above the diagonal in the next column, as rotated so
    far.
    """

    solution: Array
    vectors: tuple[Array, Array]
    directions: tuple[Array, Array]
    beta: Array
    cosine: Array
    sine: Array
    near: Array
    far: Array
    square: Array
    steps: Array
    going: Array


def _start(task: Task) -> _Iterate:
    (square,), zeros = sums(products(task.rhs, task.rhs)), jnp.zeros_like(task.rhs)
    going, zero = (square > task.limits.residual**2) & (task.limits.steps > 0), jnp.zeros_like(square)
    rotation = zero, zero - 1, zero, zero, zero
    return _Iterate(
        zeros, (task.rhs, zeros), (zeros, zeros), *rotation, square, jnp.zeros((), jnp.int32), going
    )


def _step(task: Task, last: _Iterate) -> _Iterate:
    """One step. The matrix is scaled, so its norm is about 1."""
    (vector, before), epsilon = last.vectors, trees.epsilon(last.solution)
    image = task.system.symmetric(vector) - last.beta * before
    alpha, solution_square = sums(products(vector, image), products(last.solution, last.solution))
    image -= alpha * vector
    beta = jnp.sqrt(sums(products(image, image))[0])
    delta, diagonal = last.cosine * last.near + last.sine * alpha, last.sine * last.near - last.cosine * alpha
    near, gamma = -last.cosine * beta, jnp.hypot(diagonal, beta)
    # Without a solution, the iterates grow along the null space until their rounding hides the right side.
    usable = (
        last.going
        & (jnp.hypot(diagonal, near) > ROUNDINGS / 2 * epsilon)
        & (solution_square * (ROUNDINGS / 2 * epsilon) ** 2 < 1)
    )
    gamma = jnp.where(usable, gamma, 1)
    cosine, sine = jnp.where(usable, diagonal / gamma, 0), jnp.where(usable, beta / gamma, 1)
    direction = (vector - delta * last.directions[0] - last.far * last.directions[1]) / gamma
    direction = jnp.where(usable, direction, 0)
    square, steps = last.square * sine**2, last.steps + usable.astype(jnp.int32)
    return _Iterate(
        last.solution + cosine * jnp.sqrt(last.square) * direction,
        (jnp.where(usable & (beta > 0), image / beta, 0), vector),
        (direction, last.directions[0]),
        *(beta, cosine, sine, near, last.sine * beta, square, steps),
        usable & (square > task.limits.residual**2) & (steps < task.limits.steps),
    )


minres = solver(_start, _step, length=24)
