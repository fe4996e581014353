"""The default method."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.extend import LineSearch, Method, Oracle, Parts, Point, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import POSITIVE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.problem.problem import Problem
from jaxprox.termination.progress import Progress

_PATIENCE = 200  # the least number of steps without progress that calls in the safeguard


class AutoState(State):
    """`age` counts the steps since the momentum was dropped. `record` is the residual to beat by `due`."""

    previous: Point
    age: Array
    record: Array
    due: Array

    def with_earlier_steps(self, steps: Array) -> Self:
        return super().with_earlier_steps(steps).replace(due=self.due + steps)


class Auto(Method[AutoState]):
    """The default, `method="auto"`: whatever measures fastest. Its iterates may change between releases.

        y = 2x − x₋,   x⁺ = prox_{h/L}(y − ∇f(y)/L)

    L falls by 0.9 at each step and doubles on a rejection. The momentum is dropped whenever it points uphill.
    Where h allows it, each variable's step is scaled to the curvature of f. `solve` adds working sets for
    sparse models, and takes the steps of `Newton` instead on a small problem with terms that have no prox.

    A safeguard guarantees convergence. If the residual has not fallen by a tenth within as many steps again
    as were taken so far (200 at least), the method runs as FISTA with monotone backtracking until it has.
    If h is not convex, it runs as ISTA then, and the certificate shows a stationary point.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search.
        scaling: Whether to scale the steps. Default: yes, unless one of those two constants is given. With
            any of these three options, `solve` never turns to Newton steps.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method=methods.Auto()).x.round(4).tolist()
        [2.0, 1.75]
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    scaling: bool | None = static(default=None, kw_only=True)

    takes_nonconvex: ClassVar[bool] = True

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, by_slopes=True))

    @property
    def unaided(self) -> bool:
        """Whether no constant was given."""
        return self.lipschitz is None and self.initial_lipschitz is None

    @property
    def scales(self) -> bool:
        return self.unaided if self.scaling is None else self.scaling

    def begin(self, oracle: Oracle, state: State) -> AutoState:
        return at_start(state)

    def iterate(self, oracle: Oracle, state: AutoState) -> tuple[Step, AutoState]:
        f, h, x, age = oracle.problem.f, oracle.problem.h, state.point, state.age
        guarded = state.num_steps >= state.due
        convex = lax.stop_gradient(state.number(h.convexity)) >= 0
        safe = jnp.where(convex, jnp.maximum(age - 1, 0) / (age + 2), 0)
        y = x if h.nonconvex else x + jnp.where(guarded, safe, jnp.minimum(age, 1)) * (x - state.previous)
        gradient = oracle.gradient(y)
        # Slopes alone bound the rise of f only within a factor 2, which the safeguard must make up.
        halved = guarded & (f.convex and not f.quadratic)
        step = oracle.search(
            lambda L: oracle.prox_step(y, gradient, L),
            decrease=jnp.where(guarded, 1, (oracle.line_search or LineSearch()).decrease),
            bound=lambda L: jnp.where(halved, L / 2, L),
        )

        steps = state.num_steps + 1
        later = steps + jnp.maximum(steps, _PATIENCE)
        record, due = Progress(state.record, state.due).noted(step.residual, later)
        # A step that is sure to lower F as much as one without momentum needs no safeguard.
        due += ((step.overshoot < -2 * step.distance) & ~guarded).astype(due.dtype)
        # A step that rounds to nothing cannot brake the momentum.
        uphill = (step.overshoot > 0) | ((step.distance == 0) & (age > 0))
        restarting = (uphill & ~guarded) | (steps == due)
        state = state.counting(restarting).replace(previous=x, age=jnp.where(restarting, 0, age + 1))
        return step, state.replace(record=record, due=due)

    def drop_momentum(self, oracle: Oracle, state: AutoState) -> AutoState:
        return state.replace(age=jnp.zeros_like(state.age))

    def retargeted(self, problem: Problem, state: AutoState, inexact: Array) -> AutoState:
        """Momentum that stays is still dropped if it points uphill."""
        new = self.renewed(problem, state)
        return new.replace(
            previous=state.previous, age=jnp.where(inexact, state.age, 0), restarts=state.restarts
        )


def at_start(state: State) -> AutoState:
    """The state with no momentum, and with the safeguard far off."""
    fields = {"age": state.number(0), "record": state.number(jnp.inf), "due": state.num_steps + _PATIENCE}
    return state.extended(AutoState, previous=state.point, **fields)
