"""FISTA for strongly convex problems, after Chambolle and Pock."""

import jax.numpy as jnp

from jaxprox.extend import Method, Moduli, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import FINITE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest
from jaxprox.stepping.restart import Restart


class FISTACP(Method[MomentumState]):
    """FISTA with known moduli, `method="fista_cp"`. It is ACGM with L fixed, and FISTA if μ = 0 too.

    With μ = μ_f + μ_h and q = μ/(L + μ_h):

        t⁺ = (1 − qt² + √((1 − qt²)² + 4t²))/2
        y = x + ((t − 1)/t⁺)((1 − qt⁺)/(1 − q))(x − x₋),   x⁺ = prox_{h/L}(y − ∇f(y)/L)

    With no restart, F(x_k) − F* ≤ min(4/(k + 1)², (1 − √q)^(k−1))·(L − μ_f)‖x0 − x*‖²/2. Reference: Chambolle
    and Pock, Acta Numerica 25, 2016, in the form of Florea and Vorobyov (see `ACGM`), section 5.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        mu_f: The convexity modulus of f. Default: what the loss declares, and at least −μ_h.
        mu_h: The convexity modulus of h. Default: what the term declares.
        restart: None, "gradient" or "function".
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.ElasticNet(1.0, 3.0), method="fista_cp").x.round(4).tolist()
        [0.5, 1.0]
    """

    mu_f: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    mu_h: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    restart: Restart = static(default=None, kw_only=True)

    @property
    def parts(self) -> Parts:
        return Parts(None, Moduli(self.mu_f, self.mu_h), self.restart)

    def begin(self, oracle: Oracle, state: State) -> MomentumState:
        return at_rest(state, t=0)

    def iterate(self, oracle: Oracle, state: MomentumState) -> tuple[Step, MomentumState]:
        x, t = state.point, state.t
        mu_f, mu_h = oracle.moduli
        q = jnp.maximum(mu_f + mu_h, 0) / (state.lipschitz + mu_h)
        t_next = (1 - q * t * t + jnp.sqrt((1 - q * t * t) ** 2 + 4 * t * t)) / 2
        y = x + (t - 1) / t_next * (1 - q * t_next) / jnp.where(q < 1, 1 - q, 1) * (x - state.previous)
        step = oracle.search(lambda L: oracle.prox_step(y, oracle.gradient(y), L))
        return step, state.replace(previous=x, t=t_next)
