"""The convexity moduli that a method works with."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.core.arrays import Scalar, is_traced
from jaxprox.core.node import FINITE, Node, scalar
from jaxprox.core.problem import Problem
from jaxprox.core.state import State


class UsesModuli(Node):
    """The options `mu_f` and `mu_h`. List this class before the method's other base."""

    mu_f: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    mu_h: Scalar | None = scalar(FINITE, default=None, kw_only=True)

    def _given(self, problem: Problem) -> tuple[Scalar, Scalar]:
        mu_f = problem.f.convexity if self.mu_f is None else self.mu_f
        return mu_f, problem.h.convexity if self.mu_h is None else self.mu_h

    def moduli(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """(μ_f, μ_h) in the state's metric. If μ_f is not given, F is taken to be convex: μ_f ≥ −μ_h."""
        mu_f, mu_h = (lax.stop_gradient(state.number(mu)) for mu in self._given(problem))
        if state.metric.diagonal is not None:
            lower, upper = state.metric.bounds()
            mu_f = mu_f / jnp.where(mu_f < 0, lower, upper)
            mu_h = mu_h / jnp.where(mu_h < 0, state.metric.least(), upper)  # h ignores a shifted intercept
        return (jnp.maximum(mu_f, -mu_h) if self.mu_f is None else mu_f), mu_h

    def check(self, problem: Problem) -> None:
        super().check(problem)  # type: ignore[misc]
        mu_f, mu_h = self._given(problem)
        lipschitz = getattr(self, "lipschitz", None)
        if self.mu_f is None or is_traced((mu_f, mu_h, lipschitz)):
            return
        if float(mu_f) + float(mu_h) < -1e-6 * np.abs(mu_f):
            raise ValueError(
                f"`mu_f` + `mu_h` must be zero or positive; got {mu_f} and {mu_h}. "
                'If F is not convex, use `method="auto"`.'
            )
        if lipschitz is not None and float(mu_f) > float(lipschitz):
            raise ValueError(f"`mu_f` cannot exceed `lipschitz`; got {mu_f} and {lipschitz}. Check both.")

    def admits(self, problem: Problem) -> Array:
        allowed = super().admits(problem)  # type: ignore[misc]
        if self.mu_f is None:
            return allowed
        mu_f, mu_h = (jnp.asarray(mu).astype(self.mu_f.dtype) for mu in self._given(problem))
        lipschitz = getattr(self, "lipschitz", None)
        return allowed & (mu_f + mu_h >= -1e-6 * jnp.abs(mu_f)) & (lipschitz is None or mu_f <= lipschitz)

    def least_lipschitz(self, problem: Problem, state: Any) -> Array:
        """The trial L also stays above μ_f and −μ_h."""
        mu_f, mu_h = self.moduli(problem, state)
        floor = super().least_lipschitz(problem, state)  # type: ignore[misc]
        return jnp.maximum(floor, jnp.maximum(1.001 * mu_f, -1.05 * mu_h))
