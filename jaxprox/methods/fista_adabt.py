"""FISTA with adaptive backtracking."""

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import LineSearch, Method, Oracle, Parts, Proposal, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import ABOVE_ONE, FINITE_NONNEGATIVE, FRACTION, POSITIVE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest


class FISTAAdaBT(Method[MomentumState]):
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

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=1.25, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.95, kw_only=True)
    min_lipschitz: Scalar = scalar(FINITE_NONNEGATIVE, default=0.0, kw_only=True)

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, self.increase, self.decrease, self.min_lipschitz))

    def begin(self, oracle: Oracle, state: State) -> MomentumState:
        return at_rest(state, t=1)

    def iterate(self, oracle: Oracle, state: MomentumState) -> tuple[Step, MomentumState]:
        x, t, L = state.point, state.t, state.lipschitz

        def trial(L_next: Array) -> Proposal:
            t_next = (1 + jnp.sqrt(1 + 4 * (L_next / L) * t * t)) / 2
            y = x + (t - 1) / t_next * (x - state.previous)
            return oracle.prox_step(y, oracle.gradient(y), L_next, aux=t_next)

        step = oracle.search(trial)
        return step, state.replace(previous=x, t=step.aux)
