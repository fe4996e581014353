"""Nesterov's fast gradient method with a constant momentum."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import is_traced
from jaxprox.core.moduli import UsesModuli
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.status import Status
from jaxprox.core.stepping import FixedStep
from jaxprox.methods.momentum import (
    Momentum,
    MomentumState,
    Restartable,
    carry_on,
    extrapolate,
    with_momentum,
)


class FGM(UsesModuli, Restartable, Momentum, FixedStep):
    """Nesterov's constant-step scheme III with a prox, `method="fgm"`. It needs μ = μ_f + μ_h > 0.

        q = μ/(L + μ_h),   y = x + ((1 − √q)/(1 + √q))(x − x₋),   x⁺ = prox_{h/L}(y − ∇f(y)/L)

    With no restart, F(x_k) − F* ≤ (1 − √q)^k·(F(x0) − F* + (μ/2)‖x0 − x*‖²). Reference: Nesterov,
    Introductory Lectures on Convex Optimization, 2004, in the form of Florea and Vorobyov (see `ACGM`),
    section 4.2.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        mu_f: The convexity modulus of f. Default: what the loss declares.
        mu_h: The convexity modulus of h. Default: what the term declares.
        restart: None, "gradient" or "function".
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.ElasticNet(1.0, 3.0), method="fgm").x.round(4).tolist()
        [0.5, 1.0]
    """

    def check(self, problem: Problem) -> None:
        super().check(problem)
        mu_f, mu_h = self._given(problem)
        if not is_traced((mu_f, mu_h)) and float(mu_f) + float(mu_h) <= 0:
            raise ValueError(
                f"`method` FGM needs `mu_f` + `mu_h` to be positive; got {mu_f} and {mu_h}. "
                'Pass the modulus, or use a method that needs none, such as "fista_cp" or "auto".'
            )

    def begin(self, problem: Problem, state: State) -> MomentumState:
        strong = sum(self.moduli(problem, state)) > 0
        state = state.replace(status=jnp.where(strong, state.status, Status.NON_FINITE.value))
        return with_momentum(problem, state, 0, self.restart)

    def plan(self, problem: Problem, state: MomentumState, lipschitz: Array) -> Plan:
        mu_f, mu_h = self.moduli(problem, state)
        root = jnp.sqrt((mu_f + mu_h) / (lipschitz + mu_h))
        return extrapolate(state, (1 - root) / (1 + root))

    def update(self, problem: Problem, old: MomentumState, new: MomentumState, trial: Trial) -> MomentumState:
        return carry_on(problem, old, new, trial, old.t, self.restart)
