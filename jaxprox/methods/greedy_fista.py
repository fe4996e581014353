"""Greedy FISTA."""

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import Method, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import POSITIVE, PROPER_FRACTION, Range
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest

_STEP_FACTOR = Range(lambda v: (v >= 1) & (v < 2), "at least 1 and below 2")


class GreedyState(MomentumState):
    """`step_factor` is γL for the next step, and `first_move` is ‖x₁ − x₀‖²."""

    step_factor: Array
    first_move: Array


class GreedyFISTA(Method[GreedyState]):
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

    @property
    def parts(self) -> Parts:
        return Parts(line_search=None)

    def begin(self, oracle: Oracle, state: State) -> GreedyState:
        longest = state.lipschitz / oracle.least_lipschitz()  # for a weakly convex prox
        factor = jnp.clip(longest, 1, self.step_factor)
        return at_rest(state, t=0).extended(GreedyState, step_factor=factor, first_move=state.number(0))

    def iterate(self, oracle: Oracle, state: GreedyState) -> tuple[Step, GreedyState]:
        x, factor = state.point, state.step_factor
        y = x + (x - state.previous)
        step = oracle.search(lambda L: oracle.prox_step(y, oracle.gradient(y), L / factor))

        move = oracle.squared_distance(step.point, x)
        first_move = jnp.where(state.num_steps == 0, move, state.first_move)
        factor = jnp.where(
            move > self.safeguard**2 * first_move, jnp.maximum(self.shrink * factor, 1), factor
        )
        restarting = step.overshoot >= 0
        state = state.counting(restarting).replace(previous=trees.where(restarting, step.point, x))
        return step, state.replace(step_factor=factor, first_move=first_move)

    def drop_momentum(self, oracle: Oracle, state: GreedyState) -> GreedyState:
        return state.replace(previous=state.point)
