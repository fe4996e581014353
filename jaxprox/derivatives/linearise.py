"""The linear system of the implicit derivative.

Differentiating x = prox(x − γ∇f(x)) gives (I − JK)·dx = rhs, where J is the Jacobian of the prox and K = I −
γ∇²f. It is solved through the *symmetric system*, whose matrix is J(I − KJ).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.modes import Map, symmetric_jacobian
from jaxprox.problem.problem import Problem, gradient_of

_KINK = 0.1  # a change of J·v, for entries of v near 1, that is too large for one smooth piece of a prox


class Anchor(NamedTuple):
    """The point at which the fixed-point equation is linearised.

    Attributes:
        precond: The change of variables.
        x: The point for the Hessian.
        u: The argument of the prox, centred. At a solution it is x − γ∇f(x).
        damping: What is added to the diagonal of γ∇²f, or None.
    """

    precond: Preconditioner
    x: PyTree
    u: PyTree
    damping: Array | None = None


class System(NamedTuple):
    """The symmetric maps J (`jacobian`) and γ∇²f (`curvature`) on preconditioned vectors, as a pytree.

    At a saddle point, `hessian` multiplies the rows of `curvature` by the `signs`: 1 for x, and −1 for y.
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

        The residual of w is subtracted, since K would magnify it by up to the number of correlated columns.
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


def prox_jacobian(problem: Problem, precond: Preconditioner, u: PyTree) -> Map:
    """J at u."""

    def prox(v: Array) -> Array:
        return precond.flatten(problem.h.apply_prox(trees.add(u, precond.unflatten(v, u)), precond.steps))

    return symmetric_jacobian(prox, jnp.zeros_like(precond.flatten(u)), problem.h)


def kink_between(first: Map, second: Map, like: Array) -> Array:
    """Whether two Jacobians of the prox, at points near each other, belong to different pieces of it."""
    random = trees.scrambled(like)
    return trees.norm(first(random) - second(random)) > _KINK


def linearise(problem: Problem, at: Anchor) -> System:
    """The system at an anchor."""
    precond, signs = at.precond, at.precond.signs(at.u)

    def scaled_gradient(v: Array) -> Array:
        x = trees.add(at.x, precond.uncentred(precond.unflatten(v, at.x)))
        gradient = gradient_of(problem, x)
        if problem.f.gauge(x) is not None and problem.free_intercept:
            gradient = trees.add(gradient, jax.grad(problem.f.gauge)(x))
        scaled = precond.flatten(precond.times_steps(gradient))
        return scaled if signs is None else signs * scaled

    curvature = symmetric_jacobian(scaled_gradient, jnp.zeros_like(precond.flatten(at.u)), problem.f)
    return System(prox_jacobian(problem, precond, at.u), curvature, at.damping, signs)
