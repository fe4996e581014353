"""The linear system of the implicit derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.frame import Frame
from jaxprox.derivatives.modes import Map, symmetric_jacobian
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem, gradient_of

_KINK = 0.1  # the change of J·v, for entries of v near 1, that no smooth prox has over a short way


class Anchor(NamedTuple):
    """Where the system is taken.

    Attributes:
        frame: The variables.
        x: The point for the Hessian.
        u: The argument of the prox, centred. At a solution it is x − γ∇f(x).
        damping: What is added to the diagonal of γ∇²f, or None.
    """

    frame: Frame
    x: PyTree
    u: PyTree
    damping: Array | None = None


class System(NamedTuple):
    """The symmetric maps J (the Jacobian of the prox) and γ∇²f, on the vectors of a `Frame`. A pytree.

    At a saddle point, the rows of γ∇²f have the `signs` of the frame. `curvature` is without them.
    """

    jacobian: Map
    curvature: Map
    damping: Array | None
    signs: Array | None

    def signed(self, v: Array) -> Array:
        """v times the signs."""
        return v if self.signs is None else self.signs * v

    def hessian(self, v: Array) -> Array:
        """γ∇²f·v, with the damping."""
        product = self.signed(self.curvature(v))
        return product if self.damping is None else product + self.damping * v

    def descent(self, v: Array) -> Array:
        """Kv, where K = I − γ∇²f."""
        return v - self.hessian(v)

    def newton_move(self, rhs: Array, w: Array) -> Array:
        """The v with (I − KJ)v = rhs, from the w that solves the symmetric system for J·rhs.

        The residual of w is taken off again. K would multiply it by up to the number of correlated columns.
        """
        move = rhs + self.descent(self.jacobian(w))
        return move - self.jacobian(move - w)

    def fixed_point(self, v: Array) -> Array:
        """(I − JK)v, in a form that does not cancel when γ∇²f is small."""
        return v - self.jacobian(v) + self.jacobian(self.hessian(v))

    def symmetric(self, v: Array) -> Array:
        """J(I − KJ)v, which is semidefinite at a minimum. The signs make it symmetric at a saddle point."""
        inner = self.jacobian(v)
        return self.signed(self.jacobian(v - inner + self.hessian(inner)))


def prox_jacobian(problem: Problem, frame: Frame, u: PyTree) -> Map:
    """J at u."""

    def prox(v: Array) -> Array:
        return frame.flatten(problem.h.apply_prox(trees.add(u, frame.unflatten(v, u)), frame.steps))

    return symmetric_jacobian(prox, jnp.zeros_like(frame.flatten(u)), problem.h)


def kink_between(first: Map, second: Map, like: Array) -> Array:
    """Whether two Jacobians of the prox, at points near each other, belong to different pieces of it."""
    random = trees.scrambled(like)
    return trees.norm(first(random) - second(random)) > _KINK


def linearise(problem: Problem, at: Anchor) -> System:
    """The system at an anchor."""
    frame, signs = at.frame, at.frame.signs(at.u)

    def pull(v: Array) -> Array:
        x = trees.add(at.x, frame.uncentred(frame.unflatten(v, at.x)))
        gradient = gradient_of(problem, x)
        if problem.f.gauge(x) is not None and problem.free_intercept:
            gradient = trees.add(gradient, jax.grad(problem.f.gauge)(x))
        scaled = frame.flatten(frame.times_steps(gradient))
        return scaled if signs is None else signs * scaled

    curvature = symmetric_jacobian(pull, jnp.zeros_like(frame.flatten(at.u)), problem.f)
    return System(prox_jacobian(problem, frame, at.u), curvature, at.damping, signs)
