"""The accelerated composite gradient method."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import Scalar
from jaxprox.core.moduli import UsesModuli
from jaxprox.core.node import ABOVE_ONE, FRACTION, scalar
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
    with_momentum,
)


def weights(t: Array, last: Array, lipschitz: Array, mu_f: Array, mu_h: Array) -> tuple[Array, Array]:
    """The next t and the momentum, when the estimate of L goes from `last` to `lipschitz`."""
    mu = jnp.maximum(mu_f + mu_h, 0)
    q_last, q = mu / (last + mu_h), mu / (lipschitz + mu_h)
    slack = 1 - q_last * t * t
    t_next = (slack + jnp.sqrt(slack * slack + 4 * (lipschitz + mu_h) / (last + mu_h) * t * t)) / 2
    return t_next, (t - 1) / t_next * (1 - q * t_next) / jnp.where(q < 1, 1 - q, 1)


class Extrapolating(UsesModuli, Restartable, Momentum):
    """The steps of ACGM, however L is found."""

    def _weights(self, problem: Problem, state: MomentumState, lipschitz: Array) -> tuple[Array, Array]:
        return weights(state.t, state.lipschitz, lipschitz, *self.moduli(problem, state))

    def begin(self, problem: Problem, state: State) -> MomentumState:
        return with_momentum(problem, state, 0, self.restart)

    def plan(self, problem: Problem, state: MomentumState, lipschitz: Array) -> Plan:
        return extrapolate(state, self._weights(problem, state, lipschitz)[1])

    def update(self, problem: Problem, old: MomentumState, new: MomentumState, trial: Trial) -> MomentumState:
        return carry_on(
            problem, old, new, trial, self._weights(problem, old, trial.lipschitz)[0], self.restart
        )


class ACGM(Extrapolating, Backtracking):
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

    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)

    moving_anchor: ClassVar[bool] = True

    def schedule(self, problem: Problem, state: MomentumState) -> tuple[Array, Array]:
        return self.lowered(problem, state, self.decrease), self.increase
