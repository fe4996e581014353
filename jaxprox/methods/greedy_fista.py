"""Greedy FISTA."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.node import POSITIVE, PROPER_FRACTION, Range, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import FixedStep
from jaxprox.methods.momentum import Momentum, MomentumState, extrapolate, moved_on, with_momentum

_STEP_FACTOR = Range(lambda v: (v >= 1) & (v < 2), "at least 1 and below 2")


class GreedyState(MomentumState):
    """`step_factor` is γL for the next step, and `first_move` is ‖x₁ − x₀‖²."""

    step_factor: Array
    first_move: Array


class GreedyFISTA(Momentum, FixedStep):
    """FISTA with momentum 1 and a long step γ, `method="greedy_fista"`.

        x⁺ = prox_{γh}(y − γ∇f(y)),   y⁺ = 2x⁺ − x, or x⁺ if ⟨y − x⁺, x⁺ − x⟩ ≥ 0

    If ‖x⁺ − x‖ > S‖x₁ − x₀‖, then γ ← max(ξγ, 1/L). It is a heuristic, with no guaranteed rate. Reference:
    Liang, Luo and Schönlieb, SIAM J. Sci. Comput. 44(3), 2022.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        step_factor: The first γL.
        shrink: ξ.
        safeguard: S.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="greedy_fista").x.round(4).tolist()
        [2.0, 1.75]
    """

    step_factor: Scalar = scalar(_STEP_FACTOR, default=1.3, kw_only=True)
    shrink: Scalar = scalar(PROPER_FRACTION, default=0.96, kw_only=True)
    safeguard: Scalar = scalar(POSITIVE, default=1.0, kw_only=True)

    def begin(self, problem: Problem, state: State) -> GreedyState:
        longest = state.lipschitz / self.least_lipschitz(problem, state)  # for a weakly convex prox
        factor = jnp.clip(longest, 1, self.step_factor)
        first = with_momentum(problem, state, 0)
        return first.extended(GreedyState, step_factor=factor, first_move=state.number(0))

    def plan(self, problem: Problem, state: GreedyState, lipschitz: Array) -> Plan:
        return extrapolate(state, state.number(1))._replace(weight=lipschitz / state.step_factor)

    def update(self, problem: Problem, old: GreedyState, new: GreedyState, trial: Trial) -> GreedyState:
        move = old.metric.squared_norm(lax.stop_gradient(trees.sub(new.x, old.x)))
        first_move = jnp.where(old.num_steps == 0, move, old.first_move)
        shorter = jnp.maximum(self.shrink * old.step_factor, 1)
        factor = jnp.where(move > self.safeguard**2 * first_move, shorter, old.step_factor)
        return moved_on(old, new, trial.overshoot >= 0).replace(step_factor=factor, first_move=first_move)
