"""An object with only `init` and `step` as a method, held to the same certificate as any other."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import static
from jaxprox.methods import ISTA
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.status import Status
from jaxprox.scaling.metric import Metric
from jaxprox.stepping.method import Method
from jaxprox.stepping.oracle import Parts
from jaxprox.stepping.state import State
from jaxprox.tracing.staging import Staged, stage


class AdapterState(State):
    """The object's state is `own.x`, so that it carries derivatives. `lipschitz` is that of `certified`."""

    own: Point


def has_state_fields(start: Any) -> bool:
    """Whether this has the fields of a user's state. A variable may have them too."""
    return hasattr(start, "x") and hasattr(start, "residual")


def _layout(state: Any) -> Any:
    return jax.tree.structure(state), [jnp.shape(leaf) for leaf in jax.tree.leaves(state)]


class Adapter(Method[AdapterState]):
    """Binding traces the `init` and `step` of `source`, so that what they close over becomes leaves.

    `earlier` is the state to go on from, if there is one.
    """

    source: Any = static()
    first: Staged | None = None
    next: Staged | None = None
    earlier: PyTree = None

    @property
    def parts(self) -> Parts:
        return Parts(line_search=None)

    @property
    def scales(self) -> bool:
        """The steps are their author's to scale, so `scaling=True` is never advised."""
        return True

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
        """Nothing is checked, since the assumptions of a user's method are unknown."""

    def start(self, problem: Problem, point: Point, measured: Metric) -> AdapterState:
        assert self.first is not None
        own = self.first(problem.replace(mode="nested"), point.x) if self.earlier is None else self.earlier
        return ISTA().init(problem, own.x).extended(AdapterState, own=Point(own))

    def step(self, problem: Problem, state: AdapterState) -> AdapterState:
        assert self.next is not None
        own = self.next(problem.replace(mode="nested"), state.own.x)
        return state.replace(
            own=Point(own),
            point=state.point.replace(x=own.x),  # its caches are stale until `certified`
            residual=state.number(own.residual),
            num_steps=state.num_steps + 1,
            num_trials=state.num_trials + 1,
            status=jnp.where(trees.all_finite(own.x), state.status, Status.NON_FINITE.value),
        )

    def renewed(self, problem: Problem, state: AdapterState) -> AdapterState:
        assert self.first is not None
        return state.replace(own=Point(self.first(problem.replace(mode="nested"), state.x)))

    def certified(self, problem: Problem, state: AdapterState) -> State:
        """The state after one proximal gradient step from the object's x, which yields a certificate.

        The object's own residual only decides when a termination check is made.
        """
        return ISTA().step(problem.replace(mode="nested"), state.replace(point=problem.point(state.x)))

    def observed(self, problem: Problem, state: AdapterState) -> tuple[Point, Array, Array]:
        return (
            problem.point(state.x),
            state.residual,
            state.number(getattr(state.own.x, "lipschitz", jnp.nan)),
        )

    def returned(self, state: AdapterState) -> PyTree:
        return state.own.x
