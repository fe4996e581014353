"""The two ways in which a method comes by its step size."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.core.arrays import Scalar
from jaxprox.core.method import Method
from jaxprox.core.node import POSITIVE, scalar
from jaxprox.core.problem import Problem


class Backtracking(Method):
    """A method that searches for L, unless `lipschitz` fixes it."""

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lipschitz is not None and self.initial_lipschitz is not None:
            raise ValueError(
                "`lipschitz` fixes the step and `initial_lipschitz` starts a search; got both. Pass only one."
            )

    @property
    def searches(self) -> bool:
        return self.lipschitz is None

    def first_estimate(self, problem: Problem) -> Scalar | None:
        return self.initial_lipschitz if self.searches else self.lipschitz

    def lowered(self, problem: Problem, state: Any, decrease: Scalar) -> Array:
        """The last L times `decrease`, within its floor. A fixed L stays."""
        if not self.searches:
            return state.lipschitz
        return jnp.maximum(decrease * state.lipschitz, self.least_lipschitz(problem, state))


class FixedStep(Method):
    """A method that must know L. Without `lipschitz`, it takes a safe bound from the loss."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.lipschitz is None and jax.eval_shape(lambda f: f.lipschitz_bound(), problem.f) is None:
            raise ValueError(
                f"`method` {type(self).__name__} must know the Lipschitz constant of ∇f, and `f` gives no "
                'bound. Pass `lipschitz=`, or use a method that searches, such as "auto".'
            )

    def first_estimate(self, problem: Problem) -> Scalar | None:
        if self.lipschitz is not None:
            return self.lipschitz
        bound = problem.f.lipschitz_bound()
        assert bound is not None
        least = -1.05 * jnp.asarray(problem.h.convexity).astype(bound.dtype)
        return jnp.maximum(jnp.where(bound > 0, bound, 1), least)
