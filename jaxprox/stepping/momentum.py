"""The state of the methods that extrapolate from the last two iterates."""

from jax import Array

from jaxprox.problem.problem import Point
from jaxprox.stepping.state import State


class MomentumState(State):
    """A state with the iterate before, x₋, and the weight t of the momentum."""

    previous: Point
    t: Array


def at_rest(state: State, t: float) -> MomentumState:
    """The state with x₋ = x."""
    return state.extended(MomentumState, previous=state.point, t=state.number(t))
