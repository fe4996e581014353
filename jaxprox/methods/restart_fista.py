"""FISTA, restarted by an estimate of the growth of F."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.node import ABOVE_ONE, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import FixedStep
from jaxprox.methods.cycles import BEST_CONSTANT, CycleState, counted, with_cycles
from jaxprox.methods.momentum import Momentum, at_rest, extrapolate, with_momentum
from jaxprox.methods.values import NeedsValues


class RestartFISTA(NeedsValues, Momentum, FixedStep):
    """FISTA with automatic restarts and a known L, `method="restart_fista"`. Step i of a cycle is

        x_i = prox_{h/L}(y − ∇f(y)/L),   y = x_i + ((i − 1)/(i + 2))(x_i − x_{i−1})

    The cycles are those of `FreeFISTA` with ρ = 1 and no step between them. If F is convex and grows
    quadratically with modulus μ, then `kappa` stays above κ = μ/L, a cycle has at most 2C/√κ steps, and with
    the default C, F − F* is O(exp(−k√κ/12)). Reference: Aujol, Dossal, Labarrière and Rondepierre, "FISTA
    restart using an automatic estimation of the growth parameter", hal-03153525.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        cycle_constant: C. The guarantee needs C > 4.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="restart_fista").x.round(4).tolist()
        [2.0, 1.75]
    """

    cycle_constant: Scalar = scalar(ABOVE_ONE, default=BEST_CONSTANT, kw_only=True)

    def begin(self, problem: Problem, state: State) -> CycleState:
        return with_cycles(problem, with_momentum(problem, state, 0), self.cycle_constant)

    def plan(self, problem: Problem, state: CycleState, lipschitz: Array) -> Plan:
        return extrapolate(state, jnp.maximum(state.t - 1, 0) / (state.t + 2))

    def update(self, problem: Problem, old: CycleState, new: CycleState, trial: Trial) -> CycleState:
        new = new.replace(previous=old.point, t=old.t + 1)
        new, ended = counted(problem, new, trial, self.cycle_constant, 1.0)
        return trees.where(ended, at_rest(new), new)
