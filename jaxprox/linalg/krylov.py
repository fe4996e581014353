"""What the Krylov solvers share: their limits, and a loop that drops the finished systems of a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.compaction import compacted_loop
from jaxprox.batching.lanes import Lanes, with_rule
from jaxprox.numerics import trees

REFINEMENT = 1e-3  # the factor by which the linear solve of a correction reduces its residual
_SHARE = 1 / 4  # of a batch is worked on at a time. Its systems all need about as many steps


class Symmetric(Protocol):
    """A symmetric matrix as a pytree. `damping` is a known lower bound on its eigenvalues, or None."""

    @property
    def damping(self) -> Array | None: ...

    def symmetric(self, v: Array) -> Array:
        """The product of the matrix with v."""


class Limits(NamedTuple):
    """Stop at this `residual`, after these `steps`, or after a move of `reach` along a null direction."""

    residual: Array
    steps: Array
    reach: Array


class Result(NamedTuple):
    """The solution, whether the residual was `reached`, the steps taken, and the relative residual left."""

    solution: Array
    reached: Array
    steps: Array
    left: Array


class Task(NamedTuple):
    """The symmetric matrix of a system, and a right side of norm 1 or 0."""

    system: Symmetric
    rhs: Array
    limits: Limits


def solver(
    start: Callable[[Task], Any], step: Callable[[Task, Any], Any], length: int
) -> Callable[[Symmetric, Array, Limits, bool], Result]:
    """Builds a solver from the first iterate and the step of a method.

    An iterate has a `solution`, its squared residual `square`, a count of `steps` and a flag `going`. Once
    that is false, `step` must leave the other three as they are. A batch takes `length` steps between two
    choices of the systems to work on.
    """

    def alone(task: Task) -> Any:
        return lax.while_loop(lambda last: last.going, lambda last: step(task, last), start(task))

    def advance(lanes: Lanes, iterates: Any) -> Any:
        return lax.fori_loop(0, length, lambda _, iterates: lanes.map(step, iterates), iterates)

    def steps(iterates: Any) -> Array:
        return jnp.where(iterates.going, iterates.steps.astype(jnp.float32), jnp.inf)

    batched = with_rule(
        alone, lambda lanes: compacted_loop(lanes, lanes.map(start), advance, steps, share=_SHARE)
    )

    def solve(system: Symmetric, rhs: Array, limits: Limits, joined: bool) -> Result:
        """`joined` says that the members of a batch exchange values, so none may be dropped."""
        size = trees.norm(rhs)
        unit = jnp.where(size > 0, size, 1)
        task = Task(system, rhs / unit, Limits(limits.residual / unit, limits.steps, limits.reach / unit))
        end = (alone if joined else batched)(task)
        return Result(
            unit * end.solution, end.square <= task.limits.residual**2, end.steps, jnp.sqrt(end.square)
        )

    return solve
