"""Nesterov's fast gradient method with a constant momentum."""

from collections.abc import Iterator

import jax.numpy as jnp

from jaxprox.extend import Assumption, Method, Moduli, Oracle, Parts, Problem, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import FINITE
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.momentum import MomentumState, at_rest
from jaxprox.stepping.restart import Restart


class FGM(Method[MomentumState]):
    """Nesterov's constant-step scheme III with a prox, `method="fgm"`. It needs μ = μ_f + μ_h > 0.

        q = μ/(L + μ_h),   y = x + ((1 − √q)/(1 + √q))(x − x₋),   x⁺ = prox_{h/L}(y − ∇f(y)/L)

    With no restart, F(x_k) − F* ≤ (1 − √q)^k·(F(x0) − F* + (μ/2)‖x0 − x*‖²). Reference: Nesterov,
    Introductory Lectures on Convex Optimization, 2004, in the form of Florea and Vorobyov (see `ACGM`),
    section 4.2.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        mu_f: The convexity modulus of f. Default: what the loss declares.
        mu_h: The convexity modulus of h. Default: what the term declares.
        restart: None, "gradient" or "function".
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.ElasticNet(1.0, 3.0), method="fgm").x.round(4).tolist()
        [0.5, 1.0]
    """

    mu_f: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    mu_h: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    restart: Restart = static(default=None, kw_only=True)

    @property
    def parts(self) -> Parts:
        return Parts(None, Moduli(self.mu_f, self.mu_h), self.restart)

    def assumptions(self, problem: Problem) -> Iterator[Assumption]:
        mu_f, mu_h = Moduli(self.mu_f, self.mu_h).of(problem)
        yield Assumption(
            mu_f + mu_h > 0,
            f"`method` FGM needs `mu_f` + `mu_h` to be positive; got {mu_f} and {mu_h}. "
            'Pass the modulus, or use a method that needs none, such as "fista_cp" or "auto".',
        )

    def begin(self, oracle: Oracle, state: State) -> MomentumState:
        return at_rest(state, t=0)

    def iterate(self, oracle: Oracle, state: MomentumState) -> tuple[Step, MomentumState]:
        x, (mu_f, mu_h) = state.point, oracle.moduli
        q = (mu_f + mu_h) / (state.lipschitz + mu_h)
        y = x + (1 - jnp.sqrt(q)) / (1 + jnp.sqrt(q)) * (x - state.previous)
        return oracle.search(lambda L: oracle.prox_step(y, oracle.gradient(y), L)), state.replace(previous=x)
