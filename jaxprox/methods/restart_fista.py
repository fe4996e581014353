"""FISTA, restarted by an estimate of the growth of F."""

from typing import ClassVar

import jax.numpy as jnp

from jaxprox.extend import Method, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import ABOVE_ONE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.cycles import BEST_CONSTANT, CycleState, counted, with_cycles
from jaxprox.stepping.momentum import at_rest


class RestartFISTA(Method[CycleState]):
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

    needs_values: ClassVar[bool] = True

    @property
    def parts(self) -> Parts:
        return Parts(line_search=None)

    def begin(self, oracle: Oracle, state: State) -> CycleState:
        return with_cycles(oracle, at_rest(state, t=0), self.cycle_constant)

    def iterate(self, oracle: Oracle, state: CycleState) -> tuple[Step, CycleState]:
        x, i = state.point, state.t
        y = x + jnp.maximum(i - 1, 0) / (i + 2) * (x - state.previous)
        step = oracle.search(lambda L: oracle.prox_step(y, oracle.gradient(y), L))
        state, ended = counted(oracle, state, step, self.cycle_constant, 1.0)
        return step, state.replace(previous=trees.where(ended, step.point, x), t=jnp.where(ended, 0, i + 1))

    def drop_momentum(self, oracle: Oracle, state: CycleState) -> CycleState:
        return state.replace(previous=state.point, t=state.number(0))
