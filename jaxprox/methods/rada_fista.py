"""Restarting and adaptive FISTA."""

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import Method, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import FRACTION, POSITIVE, Range
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest

_UP_TO_FOUR = Range(lambda v: (v > 0) & (v <= 4), "above 0 and at most 4")


class RADAState(MomentumState):
    """`momentum` is a, for the next step. `xi`, the factor on `r`, is 0 until the fourth restart."""

    momentum: Array
    r: Array
    xi: Array


class RADAFISTA(Method[RADAState]):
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

    @property
    def parts(self) -> Parts:
        return Parts(line_search=None)

    def begin(self, oracle: Oracle, state: State) -> RADAState:
        zero = state.number(0)
        return at_rest(state, t=1).extended(RADAState, momentum=zero, r=self.r, xi=zero)

    def iterate(self, oracle: Oracle, state: RADAState) -> tuple[Step, RADAState]:
        x, p, q = state.point, self.p, self.q
        y = x + state.momentum * (x - state.previous)
        step = oracle.search(lambda L: oracle.prox_step(y, oracle.gradient(y), L))
        t = (p + jnp.sqrt(q + state.r * state.t**2)) / 2
        a = jnp.minimum(1, (state.t - 1) / t)

        restarting = step.overshoot >= 0
        adapting = restarting & (state.restarts >= 3)
        xi = jnp.where(adapting & (state.xi == 0), ((4 + a) / 5) ** (1 / 30), state.xi)
        r = jnp.where(adapting, xi * state.r, state.r)
        t_limit = (2 * p + jnp.sqrt(r * p * p + (4 - r) * q)) / (4 - r)
        t = jnp.where(adapting & (r < 3.99), jnp.maximum(t, 2 * t_limit), t)
        state = state.counting(restarting).replace(previous=trees.where(restarting, step.point, x))
        return step, state.replace(t=t, momentum=a, r=r, xi=xi)

    def drop_momentum(self, oracle: Oracle, state: RADAState) -> RADAState:
        return state.replace(previous=state.point)
