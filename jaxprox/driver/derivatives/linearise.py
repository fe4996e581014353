"""The linear system of the implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_complex
from jaxprox.problem.problem import Point, Problem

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
