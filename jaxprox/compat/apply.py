"""A term's prox on another library's pytrees, which must come back with their structure and dtypes."""

import jax
import jax.numpy as jnp

from jaxprox.inputs.arrays import as_scalar, as_variable
from jaxprox.inputs.node import is_valid
from jaxprox.inputs.ranges import NONNEGATIVE, Rule, enforce
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, is_inexact
from jaxprox.problem.term import Term
from jaxprox.results.solution import Solution
from jaxprox.results.status import Status


def as_arrays(x: PyTree) -> PyTree:
    """Each leaf as a JAX array. A list of numbers stays a list, where `solve` would read it as one array."""
    return jax.tree.map(jnp.asarray, x)


def is_solved(solution: Solution) -> jax.Array:
    """Whether a solve has converged, or has come as near as rounding allows."""
    return solution.converged | (solution.status == Status.PRECISION_LIMIT.value)


def nan_unless(sound: jax.Array, x: PyTree) -> PyTree:
    """`x` if the flag holds. Otherwise NaN, and so are its derivatives."""
    return trees.scale(jnp.where(sound, 1.0, jnp.nan), x)


@jax.jit
def checked_prox(h: Term, v: PyTree, step: Scalar) -> PyTree:
    """The prox of a bound term. These interfaces have no status, so a bad traced value gives NaN."""
    step = jnp.asarray(step).astype(trees.real_dtype(v))
    return nan_unless(is_valid(h) & (step >= 0), h.apply_prox(v, step))


def read_step(step: Scalar, name: str, owner: str) -> Scalar:
    """A step size, checked if it is concrete."""
    step = as_scalar(step, name)
    enforce(Rule(name, NONNEGATIVE, (step,)), owner)
    return step


def apply_term(h: Term, x: PyTree, step: Scalar = 1.0) -> PyTree:
    """prox_{step·h}(x). Each floating leaf keeps its dtype."""
    x = as_arrays(x)
    v = as_variable(x, "x")
    result = checked_prox(h.bind(v), v, read_step(step, "scaling", type(h).__name__))
    return jax.tree.map(lambda new, old: new.astype(old.dtype) if is_inexact(old) else new, result, x)
