"""Free-FISTA."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.node import ABOVE_ONE, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.search import Trial
from jaxprox.core.state import State
from jaxprox.methods.cycles import BEST_CONSTANT, CycleState, counted, with_cycles
from jaxprox.methods.fista_adabt import FISTAAdaBT
from jaxprox.methods.values import NeedsValues


class FreeFISTA(NeedsValues, FISTAAdaBT):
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

    # `count` is −1 before the plain step.

    cycle_constant: Scalar | None = scalar(ABOVE_ONE, default=None, kw_only=True)

    @property
    def _constant(self) -> Scalar:
        return BEST_CONSTANT * self.increase**0.5 if self.cycle_constant is None else self.cycle_constant

    def begin(self, problem: Problem, state: State) -> CycleState:
        return with_cycles(problem, super().begin(problem, state), self._constant)

    def schedule(self, problem: Problem, state: Any) -> tuple[Array, Array]:
        return self.lowered(problem, state, jnp.where(state.count < 0, 1, self.decrease)), self.increase

    def update(self, problem: Problem, old: Any, new: Any, trial: Trial) -> Any:
        new = super().update(problem, old, new, trial)
        new, ended = counted(problem, new, trial, self._constant, self.increase)
        new = new.replace(count=jnp.where(ended, -1, new.count))
        return trees.where(new.count <= 0, self.restart_from(problem, new), new)
