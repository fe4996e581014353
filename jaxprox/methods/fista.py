"""FISTA."""

import jax.numpy as jnp

from jaxprox.extend import LineSearch, Method, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import ABOVE_ONE, POSITIVE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest
from jaxprox.stepping.restart import Restart


class FISTA(Method[MomentumState]):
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

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    restart: Restart = static(default=None, kw_only=True)

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, self.increase, decrease=1), restart=self.restart)

    def begin(self, oracle: Oracle, state: State) -> MomentumState:
        return at_rest(state, t=0)

    def iterate(self, oracle: Oracle, state: MomentumState) -> tuple[Step, MomentumState]:
        x, t = state.point, state.t
        t_next = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        y = x + (t - 1) / t_next * (x - state.previous)
        gradient = oracle.gradient(y)
        step = oracle.search(lambda L: oracle.prox_step(y, gradient, L))
        return step, state.replace(previous=x, t=t_next)
