"""The √2-accelerated FISTA."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import LineSearch, Method, Moduli, Oracle, Parts, Point, Proposal, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import ABOVE_ONE, FINITE, FRACTION, POSITIVE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.restart import Restart
from jaxprox.stepping.vertex import vertex_weight


class SR2State(State):
    """`vertex` is v, and `s` is 1/A, infinite at the start of a cycle. `sigma` is fixed for the cycle."""

    vertex: Point
    s: Array
    sigma: Array


class SR2FISTA(Method[SR2State]):
    """The √2-accelerated FISTA, `method="sr2_fista"`. Either modulus may be negative, if μ = μ_f + μ_h ≥ 0.

    With σ = μ·min(μ/L, 1)/4, m = μ − σ, β = μ_f − σ, s = 1/A, and θ = 1 at first:

        (L − β)θ² = 2(s + m)(1 − θ),   z = x + θ(v − x),   w = m(1 − θ)/θ
        x⁺ = prox_{h/(L+w)}((Lz + wx − ∇f(z))/(L + w)),   v⁺ = x + (x⁺ − x)/θ,   s⁺ = s(1 − θ)

    The energy A(F(x) − F* − (m/2)‖x − x*‖²) + (1 + mA)‖v − x*‖² never rises, so F(x_k) − F* is at most
    (μ/σ)s_k‖x0 − x*‖², and A grows like exp(k√(2μ/L)). With μ = 0 it is FISTA. Reference: Ushiyama,
    arXiv:2509.09295. The iteration is a reconstruction from that paper's Lyapunov function, not its listing.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search. Default: from a secant.
        mu_f: The convexity modulus of f. Default: what the loss declares, and at least −μ_h.
        mu_h: The convexity modulus of h. Default: what the term declares.
        increase: The factor on L after a rejected trial.
        decrease: The factor on L at the start of each step.
        restart: None, "gradient" or "function". Default: "gradient" with a search, and None without.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [2.0, 8.0])
        >>> jaxprox.solve(f, prox.MCP(1.0, 3.0), method="sr2_fista", mu_f=1.0).x.round(4).tolist()
        [1.5, 4.0]
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)
    mu_f: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    mu_h: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    restart: Restart | Literal["default"] = static(default="default", kw_only=True)

    @property
    def parts(self) -> Parts:
        line_search = LineSearch(self.initial_lipschitz, self.increase, self.decrease)
        usual: Restart = "gradient" if self.lipschitz is None else None
        restart = usual if self.restart == "default" else self.restart
        return Parts(line_search, Moduli(self.mu_f, self.mu_h), restart)

    def begin(self, oracle: Oracle, state: State) -> SR2State:
        mu = jnp.maximum(sum(oracle.moduli), 0)
        sigma = mu * jnp.minimum(mu / state.lipschitz, 1) / 4
        return state.extended(SR2State, vertex=state.point, s=state.number(jnp.inf), sigma=sigma)

    def iterate(self, oracle: Oracle, state: SR2State) -> tuple[Step, SR2State]:
        x, v, sigma = state.point, state.vertex, state.sigma
        mu_f, mu_h = oracle.moduli
        m = jnp.maximum(mu_f + mu_h, 0) - sigma

        def trial(L: Array) -> Proposal:
            theta, s = vertex_weight(jnp.maximum(L - mu_f, 0) + sigma, state.s, m)
            z = x + theta * (v - x)
            w = m * (1 - theta) / theta
            return oracle.prox_step(z + w / (L + w) * (x - z), oracle.gradient(z), L + w, aux=(theta, s))

        step = oracle.search(trial)
        x_next, (theta, s) = step.point, step.aux
        return step, state.replace(vertex=x_next + (1 / theta - 1) * (x_next - x), s=s)
