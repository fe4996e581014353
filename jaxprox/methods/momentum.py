"""What the methods with a momentum from the last two iterates share."""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.method import Method
from jaxprox.core.node import static
from jaxprox.core.problem import Point, Problem
from jaxprox.core.restart import Restart, check_restart, first_objective, should_restart
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State

S = TypeVar("S", bound="MomentumState")


class MomentumState(State):
    """A state with the iterate before, the weight t of the momentum, and F if a restart test needs it."""

    previous: Point
    t: Array
    objective: Array | None


class Restartable(Method):
    """The option `restart`. List this class before the method's other base."""

    restart: Restart = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_restart(self.restart)


class Momentum(Method):
    """A method that drops its momentum by setting x₋ = x and t = 0."""

    def restart_from(self, problem: Problem, state: Any) -> Any:
        return at_rest(state)


def with_momentum(problem: Problem, state: State, t: float, restart: Restart = None) -> MomentumState:
    """The first state, at rest."""
    objective = first_objective(problem, restart, state.point)
    return state.extended(MomentumState, previous=state.point, t=state.number(t), objective=objective)


def extrapolate(state: MomentumState, momentum: Array) -> Plan:
    """The step from y = x + momentum·(x − x₋)."""
    return Plan(trees.towards(state.point, state.previous, -momentum))


def next_t(t: Array, growth: Scalar = 1.0) -> Array:
    """Nesterov's recurrence t⁺ = (1 + √(1 + 4t²·growth))/2, where L has grown by that factor."""
    return (1 + jnp.sqrt(1 + 4 * growth * t * t)) / 2


def moved_on(old: S, new: S, restarting: Array) -> S:
    """The state with x₋ brought on, or with no momentum if `restarting`."""
    previous = trees.where(restarting, new.point, old.point)
    return new.replace(previous=previous, restarts=old.restarts + restarting.astype(jnp.int32))


def carry_on(
    problem: Problem, old: MomentumState, new: MomentumState, trial: Trial, t: Array, restart: Restart
) -> MomentumState:
    """The state with the weight `t`, or at rest with t = 0 if the restart test says so."""
    restarting, objective = should_restart(problem, restart, old.objective, trial)
    return moved_on(old, new, restarting).replace(t=jnp.where(restarting, 0, t), objective=objective)


def at_rest(state: S, t: float = 0) -> S:
    """The state with no momentum."""
    return state.replace(previous=state.point, t=state.number(t))
