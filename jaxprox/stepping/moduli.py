"""The convexity moduli that a method works with."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics.dtypes import Scalar, comparable
from jaxprox.problem.problem import Problem
from jaxprox.stepping.state import State

_ROUNDING = 1e-6  # of μ_f: moduli that were meant to cancel may differ by this in float32


class Assumption(NamedTuple):
    """What a method needs. If it fails, `message` is raised. If it is traced, the status is `NON_FINITE`."""

    holds: bool | Array
    message: str


class Moduli(NamedTuple):
    """The moduli μ_f and μ_h that the user gave. None stands for what the loss or the term declares."""

    mu_f: Scalar | None = None
    mu_h: Scalar | None = None

    def _given(self, problem: Problem) -> tuple[Scalar, Scalar]:
        mu_f = problem.f.convexity if self.mu_f is None else self.mu_f
        return mu_f, problem.h.convexity if self.mu_h is None else self.mu_h

    def of(self, problem: Problem) -> list[Scalar]:
        """μ_f and μ_h for this problem, as Python numbers unless one is traced."""
        return comparable(*self._given(problem))


def scaled_moduli(moduli: Moduli, problem: Problem, state: State) -> tuple[Array, Array]:
    """(μ_f, μ_h) in the state's metric. If μ_f is not given, F is taken to be convex: μ_f ≥ −μ_h."""
    mu_f, mu_h = (lax.stop_gradient(state.number(mu)) for mu in moduli._given(problem))
    if state.metric.diagonal is not None:
        lower, upper = state.metric.bounds()
        mu_f = mu_f / jnp.where(mu_f < 0, lower, upper)
        mu_h = mu_h / jnp.where(mu_h < 0, state.metric.least(), upper)  # h ignores a shifted intercept
    return (jnp.maximum(mu_f, -mu_h) if moduli.mu_f is None else mu_f), mu_h


def consistency(moduli: Moduli, problem: Problem, lipschitz: Scalar | None) -> Iterator[Assumption]:
    """What a given μ_f must satisfy."""
    if moduli.mu_f is None:
        return
    mu_f, mu_h = moduli.of(problem)
    yield Assumption(
        mu_f + mu_h >= -_ROUNDING * abs(mu_f),
        f"`mu_f` + `mu_h` must be zero or positive; got {mu_f} and {mu_h}. "
        'If F is not convex, use `method="auto"`.',
    )
    if lipschitz is not None:
        mu_f, most = comparable(moduli.mu_f, lipschitz)
        yield Assumption(
            mu_f <= most, f"`mu_f` cannot exceed `lipschitz`; got {mu_f} and {most}. Check both."
        )
