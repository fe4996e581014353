"""A user's own method, run by the same loop and held to the same certificate."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.node import Node, static
from jaxprox.core.problem import Problem
from jaxprox.core.staging import Staged, stage
from jaxprox.core.state import State
from jaxprox.core.status import Status
from jaxprox.methods import ISTA


class ForeignState(State):
    """The user's state, inside the fields that the loop reads. `lipschitz` is that of the certifying step."""

    own: Any


def has_state_fields(start: Any) -> bool:
    """Whether this has the fields of a user's state. A variable may have them too."""
    return hasattr(start, "x") and hasattr(start, "residual")


def _layout(state: Any) -> Any:
    return jax.tree.structure(state), [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]


class Foreign(Node):
    """Any object with `init` and `step`. Binding traces both, so that what they close over becomes leaves."""

    source: Any = static()
    first: Staged | None = None
    next: Staged | None = None

    def _first_state(self, problem: Problem, x: PyTree) -> Any:
        state = self.source.init(problem, x)
        if not has_state_fields(state) or jax.tree_util.all_leaves([state]):
            raise TypeError(
                "`method.init` must return a pytree with the attributes `x` and `residual`; "
                f"got {type(state).__name__}. Use a NamedTuple."
            )
        if _layout(state.x) != _layout(x):
            raise ValueError(
                f"`method.init`: `state.x` must have the shape {jax.tree.map(jnp.shape, x)}; "
                f"got {jax.tree.map(jnp.shape, state.x)}. Keep the structure of `x0` in it."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.asarray(leaf).dtype), state)

    def owns(self, problem: Problem, start: Any) -> bool:
        """Whether `start` has the structure and shapes of the state that `init` gives for `start.x`."""
        if not has_state_fields(start):
            return False
        try:
            return _layout(stage(self._first_state, *problem.prepare(start.x))[1]) == _layout(start)
        except Exception:  # the user's code may raise anything on what is only one field of its variable
            return False

    def bind(self, problem: Problem, x: PyTree) -> Self:
        """The method for this problem."""

        def step(problem: Problem, state: Any) -> Any:
            moved = self.source.step(problem, state)
            if _layout(moved) != _layout(state):
                raise TypeError(
                    f"`method.step` must return a state with the structure and shapes of `method.init`'s, "
                    f"{jax.tree.map(jnp.shape, state)}; got {jax.tree.map(jnp.shape, moved)}."
                )
            return jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), moved, state)

        staged, state = stage(self._first_state, problem, x)
        return self.replace(source=None, first=staged, next=stage(step, problem, state)[0])

    def check(self, problem: Problem) -> None:
        """What the method can solve is for its author to say."""

    def wrap(self, problem: Problem, own: Any) -> ForeignState:
        """The loop's state for the user's."""
        return ISTA().init(problem, own.x).extended(ForeignState, own=own)

    def init(self, problem: Problem, x0: PyTree) -> ForeignState:
        """The user's first state."""
        assert self.first is not None
        return self.wrap(problem, self.first(problem.replace(mode="nested"), x0))

    def step(self, problem: Problem, state: ForeignState) -> ForeignState:
        """The user's step."""
        assert self.next is not None
        own = self.next(problem.replace(mode="nested"), state.own)
        return state.replace(
            own=own,
            point=state.point.replace(x=own.x),  # its caches are stale until `certified`
            residual=state.number(own.residual),
            num_steps=state.num_steps + 1,
            num_trials=state.num_trials + 1,
            status=jnp.where(trees.all_finite(own.x), state.status, Status.NON_FINITE.value),
        )

    def certified(self, problem: Problem, state: ForeignState) -> ForeignState:
        """The proof: one proximal gradient step from x. The user's residual only says when to look."""
        return ISTA().step(problem.replace(mode="nested"), state.replace(point=problem.point(state.x)))
