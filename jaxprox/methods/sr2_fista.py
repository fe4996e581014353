"""The √2-accelerated FISTA."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.moduli import UsesModuli
from jaxprox.core.node import ABOVE_ONE, FRACTION, scalar, static
from jaxprox.core.problem import Point, Problem
from jaxprox.core.restart import Restart, check_restart, first_objective, should_restart
from jaxprox.core.search import Plan, Trial
from jaxprox.core.state import State
from jaxprox.core.stepping import Backtracking
from jaxprox.methods.vertex import share


class SR2State(State):
    """`vertex` is v, and `s` is 1/A, infinite at the start of a cycle. `sigma` is fixed for the cycle."""

    vertex: Point
    s: Array
    sigma: Array
    objective: Array | None


class SR2FISTA(UsesModuli, Backtracking):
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

    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)
    restart: Restart | Literal["default"] = static(default="default", kw_only=True)

    moving_anchor: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_restart(self.restart, "default")

    @property
    def _restart(self) -> Restart:
        return self.restart if self.restart != "default" else "gradient" if self.searches else None

    def _sigma(self, problem: Problem, state: State) -> Array:
        mu = jnp.maximum(sum(self.moduli(problem, state)), 0)
        return mu * jnp.minimum(mu / state.lipschitz, 1) / 4

    def _weights(self, problem: Problem, state: SR2State, lipschitz: Array) -> tuple[Array, Array, Array]:
        """θ, w and the next s."""
        mu_f, mu_h = self.moduli(problem, state)
        m = jnp.maximum(mu_f + mu_h, 0) - state.sigma
        theta, s = share(jnp.maximum(lipschitz - mu_f, 0) + state.sigma, state.s, m)
        return theta, m * (1 - theta) / theta, s

    def begin(self, problem: Problem, state: State) -> SR2State:
        objective = first_objective(problem, self._restart, state.point)
        fields = {"vertex": state.point, "s": state.number(jnp.inf), "sigma": self._sigma(problem, state)}
        return state.extended(SR2State, objective=objective, **fields)

    def schedule(self, problem: Problem, state: SR2State) -> tuple[Array, Array]:
        return self.lowered(problem, state, self.decrease), self.increase

    def plan(self, problem: Problem, state: SR2State, lipschitz: Array) -> Plan:
        theta, pull, _ = self._weights(problem, state, lipschitz)
        return Plan(trees.towards(state.point, state.vertex, theta), pull=pull, center=state.x)

    def update(self, problem: Problem, old: SR2State, new: SR2State, trial: Trial) -> SR2State:
        theta, _, s = self._weights(problem, old, trial.lipschitz)
        restarting, objective = should_restart(problem, self._restart, old.objective, trial)
        vertex = trees.towards(new.point, old.point, 1 - 1 / theta)
        new = new.replace(vertex=vertex, s=s, objective=objective)
        restarted = self.restart_from(problem, new).replace(restarts=old.restarts + 1)
        return trees.where(restarting, restarted, new)

    def restart_from(self, problem: Problem, state: SR2State) -> SR2State:
        return state.replace(vertex=state.point, s=state.number(jnp.inf), sigma=self._sigma(problem, state))
