"""Nesterov's accelerated multistep gradient scheme."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.moduli import UsesModuli
from jaxprox.core.node import ABOVE_ONE, FRACTION, Range, Rule, scalar
from jaxprox.core.problem import Point, Problem
from jaxprox.core.restart import first_objective, should_restart
from jaxprox.core.search import Plan, Survey, Test, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import Backtracking
from jaxprox.methods.momentum import Restartable
from jaxprox.methods.vertex import share

_CONVEX = Range(lambda v: v >= 0, 'zero or positive (for a weakly convex f, use "acgm" or "sr2_fista")')


class AMGSState(State):
    """`vertex` is v and `s` is 1/A. `mean.x` is Σ aᵢ(∇f(xᵢ) − μ_f(xᵢ − x0))/A, where x0 is `start`."""

    vertex: Point
    start: Point
    mean: Point
    s: Array
    objective: Array | None


class AMGS(UsesModuli, Restartable, Backtracking):
    """The accelerated multistep gradient scheme, `method="amgs"`. A step takes two gradients and two proxes.

    First μ_f is moved from f into h, so that μ = μ_f + μ_h is the modulus of h, and L is less by μ_f. Then

        La² = 2(A + a)(1 + μA),   y = (Ax + av)/(A + a),   x⁺ = prox_{h/L}(y − ∇f(y)/L)
        A⁺ = A + a,   v⁺ = prox_{A⁺h}(x0 − Σ aᵢ∇f(xᵢ))

    A trial passes if ⟨g, y − x⁺⟩ ≥ ‖g‖²/L, where g is the certificate at x⁺. With no restart,
    F(x_k) − F* ≤ ‖x0 − x*‖²/(2A_k), and A_k ≥ k²/(2L) for the largest L. `num_trials` leaves out the prox for
    v. Reference: Nesterov, "Gradient methods for minimizing composite objective function", 2007, as given by
    Florea and Vorobyov (see `ACGM`), Table 1. They do not state the acceptance test: it is recalled, and was
    not checked against Nesterov's text.

    Args:
        lipschitz: A known L, that of the whole f: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search. Default: from a secant.
        mu_f: The convexity modulus of f, not negative. Default: what the loss declares, and at least −μ_h.
        mu_h: The convexity modulus of h. Default: what the term declares.
        increase: The factor on L after a rejected trial.
        decrease: The factor on L at the start of each step.
        restart: None, "gradient" or "function".
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.ElasticNet(1.0, 3.0), method="amgs").x.round(4).tolist()
        [0.5, 1.0]
    """

    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)

    moving_anchor: ClassVar[bool] = True
    compares_values: ClassVar[bool] = False

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if self.mu_f is not None:
            yield Rule("mu_f", _CONVEX, (self.mu_f,))

    def _weights(self, problem: Problem, state: AMGSState, lipschitz: Array) -> tuple[Array, Array]:
        """a/(A + a), and the next s. Its floor keeps the prox for v in range, far below what can move v."""
        mu_f, mu_h = self.moduli(problem, state)
        mu, epsilon = jnp.maximum(mu_f + mu_h, 0), trees.epsilon(state.x)
        theta, s = share(jnp.maximum(lipschitz - mu_f, epsilon * lipschitz), state.s, mu)
        return theta, jnp.maximum(s, epsilon**1.5 * mu)

    def begin(self, problem: Problem, state: State) -> AMGSState:
        objective = first_objective(problem, self.restart, state.point)
        return state.extended(AMGSState, objective=objective, **_new_cycle(state))

    def schedule(self, problem: Problem, state: AMGSState) -> tuple[Array, Array]:
        return self.lowered(problem, state, self.decrease), self.increase

    def plan(self, problem: Problem, state: AMGSState, lipschitz: Array) -> Plan:
        return Plan(trees.towards(state.point, state.vertex, self._weights(problem, state, lipschitz)[0]))

    def test(self, problem: Problem, state: AMGSState) -> Test:
        mu_f, metric = self.moduli(problem, state)[0], state.metric

        def passes(plan: Plan, at: Survey, trial: Trial) -> Array:
            """The test as ⟨Δ∇f, d⟩ ≥ ‖Δ∇f‖²/L, which cancels less, with room for the rounding of Δ∇f."""
            point, step = trial.point, trees.sub(trial.point.x, plan.anchor.x)
            value, slope_of = problem.f.evaluate(point.x, point.image)
            change = problem.f.gradient_from(trees.sub(slope_of(), at.slope), point.x)
            change = trees.scale(1 / trial.lipschitz, trees.axpy(-mu_f, metric.apply(step), change))
            slope, extent = (
                trees.norm(metric.standardise(at.gradient)),
                trees.norm(metric.extent(plan.anchor.x)),
            )
            size = slope / trial.lipschitz + extent
            slack = 4 * trees.epsilon(step) * size * jnp.sqrt(trial.distance)
            allowed = (1 - mu_f / trial.lipschitz) * (trees.inner(change, step) + slack)
            square = trees.squared_norm(metric.standardise(change))
            return jnp.isfinite(value) & jnp.isfinite(allowed) & (square <= allowed)

        return passes

    def update(self, problem: Problem, old: AMGSState, new: AMGSState, trial: Trial) -> AMGSState:
        mu_f, _ = self.moduli(problem, old)
        theta, s = self._weights(problem, old, trial.lipschitz)
        travel = old.metric.apply(trees.sub(new.x, old.start.x))
        gradient = trees.axpy(-mu_f, travel, problem.gradient_at(new.point))
        mean = trees.towards(old.mean.x, gradient, theta)
        vertex, _ = old.metric.descend(problem.h, old.start.x, mean, s + mu_f)
        restarting, objective = should_restart(problem, self.restart, old.objective, trial)
        new = new.replace(vertex=problem.point(vertex), mean=Point(mean), s=s, objective=objective)
        restarted = self.restart_from(problem, new).replace(restarts=old.restarts + 1)
        return trees.where(restarting, restarted, new)

    def restart_from(self, problem: Problem, state: AMGSState) -> AMGSState:
        return state.replace(**_new_cycle(state))


def _new_cycle(state: State) -> dict[str, Any]:
    mean = Point(trees.zeros_like(state.x))
    return {"vertex": state.point, "start": Point(state.x), "mean": mean, "s": state.number(jnp.inf)}
