"""The linear system of the implicit derivative, and its checked solution by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, is_complex
from jaxprox.core.problem import Point, Problem

Map = Callable[[Array], Array]


def coordinates(x: PyTree, steps: PyTree) -> tuple[Callable[[PyTree], Array], Callable[[Array], PyTree]]:
    """Maps between trees like x and real vectors, scaled so that the prox with these steps has step 1."""
    roots = jax.tree.map(jnp.sqrt, steps)
    if jax.tree_util.all_leaves([roots]):
        roots = jax.tree.map(lambda _: roots, x)

    def split(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: (leaf.real, leaf.imag) if is_complex(leaf) else leaf, tree)

    unravel = ravel_pytree(split(x))[1]

    def flatten(tree: PyTree) -> Array:
        return ravel_pytree(split(trees.multiply(jax.tree.map(jnp.reciprocal, roots), tree)))[0]

    def unflatten(vector: Array) -> PyTree:
        joined = jax.tree.map(
            lambda leaf, part: lax.complex(*part) if is_complex(leaf) else part, x, unravel(vector)
        )
        return trees.multiply(roots, joined)

    return flatten, unflatten


def times_steps(steps: PyTree, gradient: PyTree) -> PyTree:
    """γ·gradient, for one step size or a tree of them."""
    return (
        trees.scale(steps, gradient) if jax.tree_util.all_leaves([steps]) else trees.multiply(steps, gradient)
    )


def gradient_of(problem: Problem, x: PyTree) -> PyTree:
    """∇f(x), differentiable in x and in the problem."""
    return problem.gradient_at(Point(x, problem.f.image(x)))


class System(NamedTuple):
    """The symmetric maps J (the Jacobian of the prox) and γ∇²f, in the scaled real coordinates."""

    jacobian: Map
    hessian: Map

    def descent(self, v: Array) -> Array:
        """Kv, where K = I − γ∇²f."""
        return v - self.hessian(v)

    def fixed_point(self, v: Array) -> Array:
        """(I − JK)v, in a form that does not cancel when γ∇²f is small."""
        return v - self.jacobian(v) + self.jacobian(self.hessian(v))

    def symmetric(self, v: Array) -> Array:
        """J(I − KJ)v, which is semidefinite at a minimum."""
        inner = self.jacobian(v)
        return self.jacobian(v - inner + self.hessian(inner))


def linearise(problem: Problem, x: PyTree, u: PyTree, steps: PyTree) -> System:
    """The system at x, where u is the argument of the prox."""
    flatten, unflatten = coordinates(x, steps)

    def gradient(z: PyTree) -> PyTree:
        plain = gradient_of(problem, z)
        if problem.f.gauge(z) is None or not problem.free_intercept:
            return plain
        return trees.add(plain, jax.grad(problem.f.gauge)(z))

    prox = jax.linearize(lambda v: problem.h.apply_prox(v, steps), u)[1]
    bend = jax.linearize(gradient, x)[1]
    return System(
        lambda v: flatten(prox(unflatten(v))), lambda v: flatten(times_steps(steps, bend(unflatten(v))))
    )


def conjugate_gradients(apply: Map, rhs: Array, accuracy: float) -> tuple[Array, Array]:
    """The solution of a semidefinite system, and whether the residual fell by the factor `accuracy`.

    It stops at a direction with no curvature to speak of, which shows that the system is singular.
    """
    unit = trees.norm(rhs)
    rhs = rhs / jnp.where(unit > 0, unit, 1)
    flat, most = 4 * trees.epsilon(rhs), min(20 * rhs.size + 200, 100_000)

    def going(carry: tuple[Array, ...]) -> Array:
        *_, square, _, left = carry
        return (square > accuracy**2) & (left > 0)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, square, steepest, left = carry
        image = apply(direction)
        curvature = trees.inner(direction, image)
        rayleigh = jnp.abs(curvature) / trees.squared_norm(direction)
        usable = rayleigh > flat * steepest
        length = jnp.where(usable, square / curvature, 0)
        residual = residual - length * image
        next_square = trees.squared_norm(residual)
        solution, direction = solution + length * direction, residual + next_square / square * direction
        return (
            solution,
            residual,
            direction,
            next_square,
            jnp.maximum(steepest, rayleigh),
            jnp.where(usable, left - 1, 0),
        )

    square = trees.squared_norm(rhs)
    start = (jnp.zeros_like(rhs), rhs, rhs, square, jnp.zeros_like(square), jnp.asarray(most, jnp.int32))
    solution, _, _, square, _, _ = lax.while_loop(going, step, start)
    return unit * solution, square <= accuracy**2
