"""Free-FISTA."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import LineSearch, Method, Oracle, Parts, Proposal, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import ABOVE_ONE, FINITE_NONNEGATIVE, FRACTION, POSITIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.cycles import BEST_CONSTANT, CycleState, counted, with_cycles
from jaxprox.stepping.momentum import at_rest


class FreeFISTA(Method[CycleState]):
    """Parameter-free FISTA, `method="free_fista"`: cycles of `FISTAAdaBT`, with a plain step between them.

    Cycle j takes n_{j−1} steps and ends at r_j. With n₀ = n₁ = ⌊2C⌋:

        κ_j = min over i < j of 4(F(r_{i−1}) − F(r_j))/(ρ(n_{i−1} + 1)²(F(r_i) − F(r_j)))
        n_j = 2n_{j−1} if n_{j−1} ≤ C/√κ_j, else n_{j−1}

    If F is convex and grows quadratically with modulus μ, then κ_j ≥ κ = μ/L and n_j ≤ 2C/√κ. With the
    default C, F − F* is O(exp(−k√(ρκ)/12)) after k steps. The minimum is a running one over the last 15
    cycles. Where rounding hides the fall of F, n also doubles after a cycle whose momentum never pointed
    uphill. Reference: Aujol, Calatroni, Dossal, Labarrière and Rondepierre, SIAM J. Optim. 34(4), 2024,
    Algorithm 3.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate L₀. Default: from a secant.
        increase: The factor 1/ρ on L after a rejected trial.
        decrease: The factor δ on L at the start of each step of a cycle.
        min_lipschitz: The floor L_min of the search.
        cycle_constant: C. The guarantee needs C > 4/√ρ. Default: 6.38/√ρ.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="free_fista").x.round(4).tolist()
        [2.0, 1.75]
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=1.25, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.95, kw_only=True)
    min_lipschitz: Scalar = scalar(FINITE_NONNEGATIVE, default=0.0, kw_only=True)
    cycle_constant: Scalar | None = scalar(ABOVE_ONE, default=None, kw_only=True)

    needs_values: ClassVar[bool] = True

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, self.increase, self.decrease, self.min_lipschitz))

    @property
    def _constant(self) -> Scalar:
        return BEST_CONSTANT * self.increase**0.5 if self.cycle_constant is None else self.cycle_constant

    def begin(self, oracle: Oracle, state: State) -> CycleState:
        return with_cycles(oracle, at_rest(state, t=1), self._constant)

    def iterate(self, oracle: Oracle, state: CycleState) -> tuple[Step, CycleState]:
        x, t, L = state.point, state.t, state.lipschitz
        plain = state.count < 0  # the step between two cycles, which keeps L and gives no momentum

        def trial(L_next: Array) -> Proposal:
            t_next = (1 + jnp.sqrt(1 + 4 * (L_next / L) * t * t)) / 2
            y = x + (t - 1) / t_next * (x - state.previous)
            return oracle.prox_step(y, oracle.gradient(y), L_next, aux=t_next)

        step = oracle.search(trial, decrease=jnp.where(plain, 1, self.decrease))
        state, ended = counted(oracle, state, step, self._constant, self.increase)
        previous, t = trees.where(plain | ended, (step.point, state.number(1)), (x, step.aux))
        return step, state.replace(previous=previous, t=t, count=jnp.where(ended, -1, state.count))

    def drop_momentum(self, oracle: Oracle, state: CycleState) -> CycleState:
        return state.replace(previous=state.point, t=state.number(1))
