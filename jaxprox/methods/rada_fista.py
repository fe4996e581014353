"""Restarting and adaptive FISTA."""

import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import Scalar
from jaxprox.core.node import FRACTION, POSITIVE, Range, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import FixedStep
from jaxprox.methods.momentum import MomentumState, extrapolate, moved_on, with_momentum

_UP_TO_FOUR = Range(lambda v: (v > 0) & (v <= 4), "above 0 and at most 4")


class RADAState(MomentumState):
    """`momentum` is a, for the next step. `xi`, the factor on `r`, is 0 until the fourth restart."""

    momentum: Array
    r: Array
    xi: Array


class RADAFISTA(FixedStep):
    """Restarting and adaptive FISTA, `method="rada_fista"`. From t = 1:

        x⁺ = prox_{h/L}(y − ∇f(y)/L),   t⁺ = (p + √(q + rt²))/2,   a = min(1, (t − 1)/t⁺)
        y⁺ = x⁺ + a(x⁺ − x), or x⁺ if ⟨y − x⁺, x⁺ − x⟩ ≥ 0

    A restart keeps t. The fourth fixes ξ = ((4 + a)/5)^(1/30). It and each later one multiply r by ξ, and
    once r < 3.99 they raise t to twice its limit. It is a heuristic, with no guaranteed rate. Reference:
    Liang, Luo and Schönlieb, SIAM J. Sci. Comput. 44(3), 2022. The defaults are those of Sujanani and
    Monteiro's experiments.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        p: The constant p, at most 1.
        q: The constant q.
        r: The first r, at most 4.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="rada_fista").x.round(4).tolist()
        [2.0, 1.75]
    """

    p: Scalar = scalar(FRACTION, default=0.5, kw_only=True)
    q: Scalar = scalar(POSITIVE, default=0.5, kw_only=True)
    r: Scalar = scalar(_UP_TO_FOUR, default=4.0, kw_only=True)

    def begin(self, problem: Problem, state: State) -> RADAState:
        zero = state.number(0)
        return with_momentum(problem, state, 1).extended(RADAState, momentum=zero, r=self.r, xi=zero)

    def plan(self, problem: Problem, state: RADAState, lipschitz: Array) -> Plan:
        return extrapolate(state, state.momentum)

    def update(self, problem: Problem, old: RADAState, new: RADAState, trial: Trial) -> RADAState:
        p, q, restarting = self.p, self.q, trial.overshoot >= 0
        t = (p + jnp.sqrt(q + old.r * old.t**2)) / 2
        momentum = jnp.minimum(1, (old.t - 1) / t)
        adapting = restarting & (old.restarts >= 3)
        xi = jnp.where(adapting & (old.xi == 0), ((4 + momentum) / 5) ** (1 / 30), old.xi)
        r = jnp.where(adapting, xi * old.r, old.r)
        limit = (2 * p + jnp.sqrt(r * p * p + (4 - r) * q)) / (4 - r)
        t = jnp.where(adapting & (r < 3.99), jnp.maximum(t, 2 * limit), t)
        return moved_on(old, new, restarting).replace(t=t, momentum=momentum, r=r, xi=xi)

    def restart_from(self, problem: Problem, state: RADAState) -> RADAState:
        return state.replace(previous=state.point)
