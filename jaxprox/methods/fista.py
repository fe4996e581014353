"""FISTA."""

from jax import Array

from jaxprox.core.arrays import Scalar
from jaxprox.core.node import ABOVE_ONE, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import Backtracking
from jaxprox.methods.momentum import (
    Momentum,
    MomentumState,
    Restartable,
    carry_on,
    extrapolate,
    next_t,
    with_momentum,
)


class FISTA(Restartable, Momentum, Backtracking):
    """FISTA with monotone backtracking, `method="fista"`.

        t⁺ = (1 + √(1 + 4t²))/2,   y = x + ((t − 1)/t⁺)(x − x₋),   x⁺ = prox_{h/L}(y − ∇f(y)/L)

    For convex f and h and no restart, F(x_k) − F* ≤ 2L‖x0 − x*‖²/(k + 1)². L never falls, so a start where f
    curves much more than at the solution makes it slow. Reference: Beck and Teboulle, SIAM J. Imaging Sci.
    2(1), 2009.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search. Default: from a secant.
        increase: The factor on L after a rejected trial.
        restart: None, "gradient" to drop the momentum when it points uphill, or "function" when F rises.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="fista", restart="function").x.round(4).tolist()
        [2.0, 1.75]
    """

    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)

    def begin(self, problem: Problem, state: State) -> MomentumState:
        return with_momentum(problem, state, 0, self.restart)

    def schedule(self, problem: Problem, state: MomentumState) -> tuple[Array, Array]:
        return state.lipschitz, self.increase

    def plan(self, problem: Problem, state: MomentumState, lipschitz: Array) -> Plan:
        return extrapolate(state, (state.t - 1) / next_t(state.t))

    def update(self, problem: Problem, old: MomentumState, new: MomentumState, trial: Trial) -> MomentumState:
        return carry_on(problem, old, new, trial, next_t(old.t), self.restart)
