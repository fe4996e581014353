"""FISTA with adaptive backtracking."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import Scalar
from jaxprox.core.node import ABOVE_ONE, FINITE_NONNEGATIVE, FRACTION, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import Backtracking
from jaxprox.methods.momentum import MomentumState, at_rest, extrapolate, next_t, with_momentum


class FISTAAdaBT(Backtracking):
    """FISTA whose L may fall as well as rise, `method="fista_adabt"`. From t = 1, with L⁺ the trial:

        t⁺ = (1 + √(1 + 4t²L⁺/L))/2,   y = x + ((t − 1)/t⁺)(x − x₋),   x⁺ = prox_{h/L⁺}(y − ∇f(y)/L⁺)

    For convex f and h, F(x_k) − F* ≤ (2L̄/k²)(‖x0 − x*‖² + 2(F(x0) − F*)/L₀), where 1/√L̄ is the mean of 1/√L
    over the steps. The paper's Theorem 1 leaves out the last term, which comes from the start at t = 1.
    Reference: Aujol, Calatroni, Dossal, Labarrière and Rondepierre, SIAM J. Optim. 34(4), 2024, Algorithm 1.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate L₀. Default: from a secant.
        increase: The factor 1/ρ on L after a rejected trial.
        decrease: The factor δ on L at the start of each step.
        min_lipschitz: The floor L_min of the search.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="fista_adabt").x.round(4).tolist()
        [2.0, 1.75]
    """

    increase: Scalar = scalar(ABOVE_ONE, default=1.25, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.95, kw_only=True)
    min_lipschitz: Scalar = scalar(FINITE_NONNEGATIVE, default=0.0, kw_only=True)

    moving_anchor: ClassVar[bool] = True

    def least_lipschitz(self, problem: Problem, state: State) -> Array:
        return jnp.maximum(super().least_lipschitz(problem, state), self.min_lipschitz)

    def begin(self, problem: Problem, state: State) -> MomentumState:
        return with_momentum(problem, state, 1)

    def schedule(self, problem: Problem, state: MomentumState) -> tuple[Array, Array]:
        return self.lowered(problem, state, self.decrease), self.increase

    def plan(self, problem: Problem, state: MomentumState, lipschitz: Array) -> Plan:
        return extrapolate(state, (state.t - 1) / next_t(state.t, lipschitz / state.lipschitz))

    def update(self, problem: Problem, old: MomentumState, new: MomentumState, trial: Trial) -> MomentumState:
        return new.replace(previous=old.point, t=next_t(old.t, trial.lipschitz / old.lipschitz))

    def restart_from(self, problem: Problem, state: MomentumState) -> MomentumState:
        return at_rest(state, 1)
