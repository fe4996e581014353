"""The cycles of Sujanani and Monteiro's strongly convex FISTA, which RPF-SFISTA and A-REG both run."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.node import ABOVE_ONE, FRACTION, PROPER_FRACTION, scalar
from jaxprox.core.problem import Point, Problem
from jaxprox.core.restart import objective_of, resolved
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import Backtracking
from jaxprox.methods.values import NeedsValues
from jaxprox.methods.vertex import share

_UNDERESTIMATE = 0.01


class SFISTAState(State):
    """The state of RPF-SFISTA.

    Attributes:
        mu: The estimate of the modulus of F.
        s: 1/A, infinite at the start of a cycle. The paper's τ is 1 + μA/2.
        vertex: The paper's x.
        start: Where the cycle began.
        best: The point ξ of the cycle with the least objective.
        objective: That objective.
    """

    mu: Array
    s: Array
    vertex: Point
    start: Point
    best: Point
    objective: Array


class SFISTA(NeedsValues, Backtracking):
    """The steps, the best point and the restart test. A subclass says where μ starts."""

    increase: Scalar = scalar(ABOVE_ONE, default=1.25, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.4, kw_only=True)
    mu_decrease: Scalar = scalar(PROPER_FRACTION, default=0.1, kw_only=True)
    chi: Scalar = scalar(PROPER_FRACTION, default=0.001, kw_only=True)

    moving_anchor: ClassVar[bool] = True

    def first_cycle(self, problem: Problem, state: State, mu: Scalar, added: Scalar = 0.0) -> SFISTAState:
        """The first state, for an f whose curvature is greater by `added`."""
        if not self.searches:  # the least L that always passes the test
            state = state.replace(lipschitz=2 * (state.lipschitz + added) / (1 - self.chi))
        elif self.initial_lipschitz is None:  # L cannot fall within a cycle, so it must start low
            state = state.replace(lipschitz=self.lowered(problem, state, _UNDERESTIMATE))
        unknown, point = state.number(jnp.inf), state.point
        points = {"vertex": point, "start": Point(point.x), "best": point}
        return state.extended(SFISTAState, mu=state.number(mu), s=unknown, objective=unknown, **points)

    def schedule(self, problem: Problem, state: SFISTAState) -> tuple[Array, Array]:
        restarted = jnp.isinf(state.s) & (state.num_steps > 0)
        return self.lowered(problem, state, jnp.where(restarted, self.decrease, 1)), self.increase

    def plan(self, problem: Problem, state: Any, lipschitz: Array) -> Plan:
        theta, _ = share(2 * lipschitz, state.s, state.mu / 2)
        return Plan(trees.towards(state.vertex, state.point, 1 - theta), bound=(1 - self.chi) * lipschitz / 2)

    def advance(
        self, problem: Problem, old: Any, new: Any, trial: Trial, added: Scalar = 0.0
    ) -> tuple[Any, Array]:
        """The state after a step on the objective F + `added`, and whether it has restarted."""
        theta, s = share(2 * trial.lipschitz, old.s, old.mu / 2)
        # The update of the vertex reduces to an extrapolation, so its caches cannot drift.
        reach = theta * (1 - theta) * trial.lipschitz / (s + old.mu / 2)
        objective = objective_of(problem, trial) + added
        # The first step of a cycle descends. After it, the newer point wins unless it is clearly worse.
        first = jnp.isinf(old.s)
        worse = ~first & resolved(objective, old.objective) & (objective > old.objective)
        best = trees.where(worse, old.best, new.point)
        new = new.replace(
            s=s,
            vertex=trees.towards(new.point, old.point, -reach),
            best=best,
            objective=jnp.where(first, objective, jnp.minimum(objective, old.objective)),
        )
        travel = old.metric.squared_norm(trees.sub(best.x, old.start.x))
        restarting = travel * (s / trial.lipschitz) < self.chi * trial.distance
        restarted = self.restart_from(problem, new).replace(
            mu=self.mu_decrease * new.mu, restarts=old.restarts + 1
        )
        return trees.where(restarting, restarted, new), restarting

    def restart_from(self, problem: Problem, state: Any) -> Any:
        return state.replace(vertex=state.best, start=Point(state.best.x), s=state.number(jnp.inf))
