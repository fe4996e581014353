"""The default method."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.node import static
from jaxprox.core.problem import Point, Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import Backtracking

_DECREASE = 0.9
_PATIENCE = 200


class AutoState(State):
    """`age` counts the steps since the momentum was dropped. `record` is the residual to beat by `due`."""

    previous: Point
    age: Array
    record: Array
    due: Array


class Auto(Backtracking):
    """The default, `method="auto"`: whatever measures fastest. Its iterates may change between releases.

        y = 2x − x₋,   x⁺ = prox_{h/L}(y − ∇f(y)/L)

    L falls by 0.9 at each step and doubles on a rejection. The momentum is dropped whenever it points uphill.
    Where h allows it, each variable's step is scaled to the curvature of f. `solve` adds working sets for
    sparse models.

    A safeguard guarantees convergence. If the residual has not fallen by a tenth within as many steps again
    as were taken so far (200 at least), the method runs as FISTA with monotone backtracking until it has.
    If h is not convex, it runs as ISTA then, and the certificate shows a stationary point.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search.
        scaling: Whether to scale the steps. Default: yes, unless one of those two constants is given.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method=methods.Auto()).x.round(4).tolist()
        [2.0, 1.75]
    """

    scaling: bool | None = static(default=None, kw_only=True)

    compares_values: ClassVar[bool] = False
    takes_nonconvex: ClassVar[bool] = True

    @property
    def unaided(self) -> bool:
        """Whether no constant was given."""
        return self.lipschitz is None and self.initial_lipschitz is None

    @property
    def scales(self) -> bool:
        return self.unaided if self.scaling is None else self.scaling

    def begin(self, problem: Problem, state: State) -> AutoState:
        fields = {"age": state.number(0), "record": state.number(jnp.inf), "due": state.num_steps + _PATIENCE}
        return state.extended(AutoState, previous=state.point, **fields)

    def schedule(self, problem: Problem, state: AutoState) -> tuple[Array, Array]:
        return self.lowered(problem, state, jnp.where(_guarded(state), 1, _DECREASE)), state.number(2)

    def plan(self, problem: Problem, state: AutoState, lipschitz: Array) -> Plan:
        if problem.h.nonconvex:
            return Plan(state.point)
        convex = lax.stop_gradient(state.number(problem.h.convexity)) >= 0
        safe = jnp.where(convex, jnp.maximum(state.age - 1, 0) / (state.age + 2), 0)
        momentum = jnp.where(_guarded(state), safe, jnp.minimum(state.age, 1))
        # Slopes alone bound the rise of f only within a factor 2, which the safeguard must make up.
        by_slopes = problem.f.convex and not problem.f.quadratic
        bound = jnp.where(_guarded(state), lipschitz / 2, lipschitz) if by_slopes else None
        return Plan(trees.towards(state.point, state.previous, -momentum), bound=bound)

    def update(self, problem: Problem, old: AutoState, new: AutoState, trial: Trial) -> AutoState:
        better = trial.residual < 0.9 * old.record
        due = jnp.where(better, new.num_steps + jnp.maximum(new.num_steps, _PATIENCE), old.due)
        # A step that is sure to lower F as much as one without momentum needs no safeguard.
        due += ((trial.overshoot < -2 * trial.distance) & ~_guarded(old)).astype(due.dtype)
        # A step that rounds to nothing cannot brake the momentum.
        uphill = (trial.overshoot > 0) | ((trial.distance == 0) & (old.age > 0))
        restarting = (uphill & ~_guarded(old)) | (new.num_steps == due)
        return new.replace(
            previous=old.point,
            age=jnp.where(restarting, 0, old.age + 1),
            record=jnp.where(better, trial.residual, old.record),
            due=due,
            restarts=old.restarts + restarting.astype(jnp.int32),
        )

    def restart_from(self, problem: Problem, state: AutoState) -> AutoState:
        return state.replace(age=jnp.zeros_like(state.age))


def _guarded(state: AutoState) -> Array:
    return state.num_steps >= state.due
