"""The aggressive regularisation method."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.node import POSITIVE, Range, scalar
from jaxprox.core.problem import Point, Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.methods.sfista import SFISTA, SFISTAState

_AT_LEAST_ONE = Range(lambda v: (v >= 1) & (v < jnp.inf), "finite and at least 1")
_FIRST_DELTA = 0.01


class AREGState(SFISTAState):
    """The state of RPF-SFISTA on F + (`delta`/2)‖x − `center`‖². `rounds` counts the finished subproblems."""

    delta: Array
    center: Point
    rounds: Array


class AREG(SFISTA):
    """Aggressive regularisation, `method="a_reg"`, for a convex F that need not be strongly convex.

    Each round runs `RPFSFISTA` on F + (δ/2)‖x − ϑ‖², from ϑ and with μ₀ = Bδ, until the certificate of that
    problem is at most ε/6. Then ϑ becomes its best point, and δ is halved. If F has bounded level sets, its
    own certificate reaches ε in O(√(L/ε)) steps, up to logarithms. Reference: Sujanani and Monteiro (see
    `RPFSFISTA`), section 3.1. The paper has no experiments with it, so the defaults for δ₀ and B are
    measured.

    Args:
        lipschitz: A known Lipschitz constant L̄. There is then no search, and L = 2(L̄ + δ₀)/(1 − χ).
        initial_lipschitz: The first L. Default: a hundredth of a secant.
        increase: The factor β on L after a rejected trial.
        decrease: The factor on L at a restart and at a new round.
        mu_decrease: The factor on μ at a restart.
        chi: χ.
        initial_delta: δ₀. Default: a hundredth of `lipschitz`, of `initial_lipschitz` or of the secant.
        boost: B.
        epsilon: The ε of the paper, which should equal `atol`. By default the current certificate of F stands
            in for it, which suits any tolerance and spares the early rounds a needless accuracy.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="a_reg").x.round(4).tolist()
        [2.0, 1.75]
    """

    initial_delta: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    boost: Scalar = scalar(_AT_LEAST_ONE, default=1.0, kw_only=True)
    epsilon: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)

    def begin(self, problem: Problem, state: State) -> AREGState:
        delta = _FIRST_DELTA * state.lipschitz if self.initial_delta is None else self.initial_delta
        first = self.first_cycle(problem, state, self.boost * delta, delta)
        return first.extended(AREGState, delta=delta, center=Point(state.x), rounds=state.restarts)

    def plan(self, problem: Problem, state: AREGState, lipschitz: Array) -> Plan:
        # Linearising the added quadratic is the same as keeping it whole and taking δ off L.
        plan, delta = super().plan(problem, state, lipschitz), state.delta
        assert plan.bound is not None
        return Plan(plan.anchor, lipschitz - delta, plan.bound - delta, delta, state.center.x)

    def update(self, problem: Problem, old: AREGState, new: AREGState, trial: Trial) -> AREGState:
        offset = lax.stop_gradient(trees.sub(new.x, old.center.x))
        certificate = lax.stop_gradient(trees.add(problem.gradient_at(new.point), new.subgradient))
        regularised = trees.axpy(old.delta, old.metric.apply(offset), certificate)
        residual, own = (
            jnp.sqrt(trees.squared_norm(old.metric.standardise(v))) for v in (certificate, regularised)
        )
        solved = own <= (residual if self.epsilon is None else self.epsilon) / 6
        new, restarted = self.advance(
            problem, old, new, trial, old.delta / 2 * old.metric.squared_norm(offset)
        )
        delta = old.delta / 2
        following = self.restart_from(problem, new).replace(
            delta=delta, mu=self.boost * delta, center=Point(new.best.x), rounds=old.rounds + 1
        )
        return trees.where(solved & ~restarted, following.replace(restarts=old.restarts + 1), new)
