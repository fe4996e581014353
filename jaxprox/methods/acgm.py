"""The accelerated composite gradient method."""

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import LineSearch, Method, Moduli, Oracle, Parts, Proposal, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import ABOVE_ONE, FINITE, FRACTION, POSITIVE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest
from jaxprox.stepping.restart import Restart


class ACGM(Method[MomentumState]):
    """The accelerated composite gradient method, `method="acgm"`. L may fall as well as rise.

    With μ = μ_f + μ_h, q = μ/(L + μ_h), and q⁺ the same for the trial L⁺:

        t⁺ = (1 − qt² + √((1 − qt²)² + 4t²(L⁺ + μ_h)/(L + μ_h)))/2
        y = x + ((t − 1)/t⁺)((1 − q⁺t⁺)/(1 − q⁺))(x − x₋),   x⁺ = prox_{h/L⁺}(y − ∇f(y)/L⁺)

    With L_u the largest estimate and no restart,
    F(x_k) − F* ≤ min(4/(k + 1)², (1 − √q_u)^(k−1))·(L_u − μ_f)‖x0 − x*‖²/2.
    Reference: Florea and Vorobyov, "An accelerated composite gradient method for large-scale composite
    objective problems", Algorithm 3 and Theorem 4.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search. Default: from a secant.
        mu_f: The convexity modulus of f. Default: what the loss declares, and at least −μ_h.
        mu_h: The convexity modulus of h. Default: what the term declares.
        increase: The factor r_u on L after a rejected trial.
        decrease: The factor r_d on L at the start of each step.
        restart: None, "gradient" or "function".
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.ElasticNet(1.0, 3.0), method="acgm").x.round(4).tolist()
        [0.5, 1.0]
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)
    mu_f: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    mu_h: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    restart: Restart = static(default=None, kw_only=True)

    @property
    def parts(self) -> Parts:
        line_search = LineSearch(self.initial_lipschitz, self.increase, self.decrease)
        return Parts(line_search, Moduli(self.mu_f, self.mu_h), self.restart)

    def begin(self, oracle: Oracle, state: State) -> MomentumState:
        return at_rest(state, t=0)

    def iterate(self, oracle: Oracle, state: MomentumState) -> tuple[Step, MomentumState]:
        x, t, L = state.point, state.t, state.lipschitz
        mu_f, mu_h = oracle.moduli
        mu = jnp.maximum(mu_f + mu_h, 0)
        slack = 1 - mu / (L + mu_h) * t * t  # 1 − qt²

        def trial(L_next: Array) -> Proposal:
            q_next = mu / (L_next + mu_h)
            t_next = (slack + jnp.sqrt(slack * slack + 4 * (L_next + mu_h) / (L + mu_h) * t * t)) / 2
            momentum = (t - 1) / t_next * (1 - q_next * t_next) / jnp.where(q_next < 1, 1 - q_next, 1)
            y = x + momentum * (x - state.previous)
            return oracle.prox_step(y, oracle.gradient(y), L_next, aux=t_next)

        step = oracle.search(trial)
        return step, state.replace(previous=x, t=step.aux)
