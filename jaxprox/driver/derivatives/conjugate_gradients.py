"""Conjugate gradients that notice a singular system, and in which a finished lane stops costing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver.batches.lanes import Lanes, with_rule
from jaxprox.driver.batches.rounds import in_rounds
from jaxprox.driver.derivatives.linearise import System
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import products, sums

_FLAT = 4  # in roundings of the largest curvature: one below this is none
_SHARE = 1 / 4  # of the lanes in a round: they all need about as many steps
_ROUND = 8  # steps between two choices of the lanes to work on


class Limits(NamedTuple):
    """Stop at a `residual`, after `steps`, or after going `reach` along a direction with no curvature."""

    residual: Array
    steps: Array
    reach: Array


class Result(NamedTuple):
    """The solution, whether the residual was `reached`, and the steps taken."""

    solution: Array
    reached: Array
    steps: Array


class _Task(NamedTuple):
    system: System
    rhs: Array
    limits: Limits


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array
    steepest: Array
    steps: Array
    going: Array


def _start(task: _Task) -> _Iterate:
    rhs, limits = task.rhs, task.limits
    (square,) = sums(products(rhs, rhs))
    going = (square > limits.residual**2) & (limits.steps > 0)
    return _Iterate(jnp.zeros_like(rhs), rhs, rhs, square, 0 * square, jnp.zeros((), jnp.int32), going)


def _step(task: _Task, last: _Iterate) -> _Iterate:
    """One step. It leaves the solution and the residual of a finished iterate as they are."""
    limits, direction = task.limits, last.direction
    image = task.system.symmetric(direction)
    curvature, extent = sums(products(direction, image), products(direction, direction))
    rayleigh = jnp.abs(curvature) / extent
    usable = last.going & (rayleigh > _FLAT * trees.epsilon(image) * last.steepest)
    length = jnp.where(usable, last.square / curvature, 0)
    walk = jnp.where(last.going & ~usable, limits.reach * lax.rsqrt(extent), 0)
    residual = last.residual - length * image
    (square,) = sums(products(residual, residual))
    steps = last.steps + usable.astype(jnp.int32)
    going = usable & (square > limits.residual**2) & (steps < limits.steps)
    return _Iterate(
        last.solution + (length + walk) * direction,
        residual,
        residual + jnp.where(going, square / last.square, 0) * direction,
        square,
        jnp.fmax(last.steepest, rayleigh),
        steps,
        going,
    )


def _alone(task: _Task) -> _Iterate:
    return lax.while_loop(lambda last: last.going, lambda last: _step(task, last), _start(task))


def _together(lanes: Lanes) -> _Iterate:
    def advance(lanes: Lanes, iterates: _Iterate) -> _Iterate:
        return lax.fori_loop(0, _ROUND, lambda _, iterates: lanes.map(_step, iterates), iterates)

    def steps(iterates: _Iterate) -> Array:
        return jnp.where(iterates.going, iterates.steps.astype(jnp.float32), jnp.inf)

    return in_rounds(lanes, lanes.map(_start), advance, steps, share=_SHARE)


_batched = with_rule(_alone, _together)


def conjugate_gradients(system: System, rhs: Array, limits: Limits, joined: bool) -> Result:
    """Solves with the symmetric matrix of the system. Lanes that are `joined` exchange values."""
    size = trees.norm(rhs)
    unit = jnp.where(size > 0, size, 1)
    task = _Task(system, rhs / unit, Limits(limits.residual / unit, limits.steps, limits.reach / unit))
    end = (_alone if joined else _batched)(task)
    return Result(unit * end.solution, end.square <= task.limits.residual**2, end.steps)
