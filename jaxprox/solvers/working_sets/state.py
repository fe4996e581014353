"""The state of a solve on working sets."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprox.methods.auto import AutoState
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.stepping.state import State


class WorkingState(AutoState):
    """The state after a round. A solve that continues from it does that round again, from `earlier`.

    `least` is the least residual so far, and `idle` counts the rounds since.
    """

    gradient: PyTree
    least: Array
    idle: Array
    earlier: "WorkingState | None"

    def with_earlier_steps(self, steps: Array) -> Self:
        earlier = self.earlier and self.earlier.with_earlier_steps(steps)
        return super().with_earlier_steps(steps).replace(earlier=earlier)

    def moved_to(self, problem: Problem, x: PyTree) -> Self:
        moved = super().moved_to(problem, x)
        return moved.replace(gradient=problem.gradient_at(moved.point))


def as_working(problem: Problem, state: State) -> WorkingState:
    """A state of `auto` from which rounds can start."""
    fields = {field.name: getattr(state, field.name) for field in AutoState._fields}
    working = WorkingState(
        **fields,
        gradient=problem.gradient_at(state.point),
        least=state.number(jnp.inf),
        idle=jnp.zeros_like(state.num_steps),
        earlier=None,
    )
    return working.replace(earlier=working)
