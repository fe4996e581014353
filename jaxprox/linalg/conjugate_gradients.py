"""Conjugate gradients. On a singular system they stop with a long move along the null direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linalg.krylov import Task, solver
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import products, sums
from jaxprox.numerics.rounding import ROUNDINGS


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array
    top_curvature: Array
    steps: Array
    going: Array


def _start(task: Task) -> _Iterate:
    rhs, limits = task.rhs, task.limits
    (square,) = sums(products(rhs, rhs))
    going = (square > limits.residual**2) & (limits.steps > 0)
    return _Iterate(jnp.zeros_like(rhs), rhs, rhs, square, 0 * square, jnp.zeros((), jnp.int32), going)


def _step(task: Task, last: _Iterate) -> _Iterate:
    """One step. It leaves the solution and the residual of a finished iterate as they are."""
    limits, direction = task.limits, last.direction
    image = task.system.symmetric(direction)
    curvature, direction_square = sums(products(direction, image), products(direction, direction))
    rayleigh = jnp.abs(curvature) / direction_square
    flat, damping = ROUNDINGS / 2 * trees.epsilon(image) * last.top_curvature, task.system.damping
    usable = last.going & (rayleigh > (flat if damping is None else jnp.minimum(flat, damping / 2)))
    length = jnp.where(usable, last.square / curvature, 0)
    null_length = jnp.where(last.going & ~usable, limits.reach * lax.rsqrt(direction_square), 0)
    residual = last.residual - length * image
    (square,) = sums(products(residual, residual))
    steps = last.steps + usable.astype(jnp.int32)
    going = usable & (square > limits.residual**2) & (steps < limits.steps)
    return _Iterate(
        last.solution + (length + null_length) * direction,
        residual,
        residual + jnp.where(going, square / last.square, 0) * direction,
        square,
        jnp.fmax(last.top_curvature, rayleigh),
        steps,
        going,
    )


conjugate_gradients = solver(_start, _step, length=8)
