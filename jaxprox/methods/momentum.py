"""What the methods with a momentum from the last two iterates share."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.problem import Point, Problem
from jaxprox.core.restart import Restart, first_objective, should_restart
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State


class MomentumState(State):
    """A state with the iterate before, the weight t of the momentum, and F if a restart test needs it."""

    previous: Point
    t: Array
    objective: Array | None


def with_momentum(problem: Problem, state: State, t: float, restart: Restart = None) -> MomentumState:
    """The first state, at rest."""
    objective = first_objective(problem, restart, state.point)
    return state.extended(MomentumState, previous=state.point, t=state.number(t), objective=objective)


def extrapolate(state: MomentumState, momentum: Array) -> Plan:
    """The step from y = x + momentum·(x − x₋)."""
    return Plan(trees.towards(state.point, state.previous, -momentum))


def next_t(t: Array) -> Array:
    """Nesterov's recurrence t⁺ = (1 + √(1 + 4t²))/2."""
    return (1 + jnp.sqrt(1 + 4 * t * t)) / 2


def carry_on(
    problem: Problem, old: MomentumState, new: MomentumState, trial: Trial, t: Array, restart: Restart
) -> MomentumState:
    """The state with the weight `t`, or at rest with t = 0 if the restart test says so."""
    restarting, objective = should_restart(problem, restart, old.objective, trial)
    return new.replace(
        previous=trees.where(restarting, new.point, old.point),
        t=jnp.where(restarting, 0, t),
        objective=objective,
        restarts=old.restarts + restarting.astype(jnp.int32),
    )


def at_rest(state: MomentumState) -> MomentumState:
    """The state with no momentum, and t = 0."""
    return state.replace(previous=state.point, t=jnp.zeros_like(state.t))
