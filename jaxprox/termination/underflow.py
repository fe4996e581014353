"""Telling a gradient that is small from one that has underflowed, and so certifies nothing.

Where an entry of the gradient is exactly zero, the *far probe* takes the gradient at a very distant point. It
stays zero there if f is flat, and is tiny if the curvature of f is near underflow.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem, gradient_of

_FAR_POWER = -0.6  # of the least normal number: a distance that shows curvatures down to its power 1.6
_NEAR_UNDERFLOW = 1e3  # times that number: with a curvature below this, the gradient may have underflowed


def _tiny(like: PyTree) -> float:
    return float(platform.range_of(trees.real_dtype(like)).tiny)


def near_underflow(like: PyTree) -> float:
    """The residual below which a gradient may be losing digits to underflow."""
    return _tiny(like) / trees.epsilon(like) ** 2


def is_faint(magnitude: Array) -> Array:
    """Whether ε times this magnitude underflows, so that a residual of that size would be lost."""
    return (magnitude > 0) & (magnitude < _tiny(magnitude) / trees.epsilon(magnitude))


def far_shift(x: PyTree) -> PyTree:
    """The change of x for the far probe."""
    far = _tiny(x) ** _FAR_POWER
    return jax.tree.map(lambda sign, leaf: (far * sign).astype(leaf.dtype), trees.scrambled(x), x)


def is_lost(change: Array) -> Array:
    """Whether this change of the gradient in the far probe shows a curvature near underflow."""
    return (change != 0) & (jnp.abs(change) < _NEAR_UNDERFLOW * _tiny(change) ** (1 + _FAR_POWER))


def has_underflowed(problem: Problem, x: PyTree, gradient: Array, curved: Array) -> Array:
    """Whether this whole gradient at x has, given the product of the Hessian with x."""
    size, far = trees.norm(gradient), trees.norm(gradient_of(problem, trees.add(x, far_shift(x))))
    return jnp.where(size == 0, is_lost(far), is_faint(jnp.maximum(size, trees.norm(curved))))
