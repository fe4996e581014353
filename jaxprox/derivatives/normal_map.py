"""The normal map N(u) = γ∇f(p) + u − p, with p = prox(u) (Robinson, 1992). It vanishes at a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import PROX_ROUNDINGS
from jaxprox.problem.problem import Problem, gradient_of

_LONGEST_PROX = 1e3  # the longest step of a prox in `evaluated`, in units of γ


class Iterate(NamedTuple):
    """An argument u of the prox, the point x, γ times a subgradient of h there, and N(u) preconditioned."""

    u: PyTree
    x: PyTree
    subgradient: PyTree
    residual: Array


def evaluated(problem: Problem, precond: Preconditioner, u: PyTree) -> Iterate:
    """The iterate at u, computed from f as it is written."""
    p = problem.h.apply_prox(u, precond.steps)
    subgradient = trees.sub(u, p)
    size, subgradient_size = norms(precond.flatten(p), precond.flatten(subgradient))
    # u − p has an error of about ε‖p‖. A prox with a longer step gives it to full relative accuracy.
    # Where h is curved, part of the error carries over, so this is done twice. The result is used if it
    # agrees with u − p, since not every prox allows so long a step.
    stretch = jnp.clip(jnp.where(subgradient_size > 0, size / subgradient_size, 1), 1, _LONGEST_PROX)

    def refined(_: Array, last: PyTree) -> PyTree:
        far = trees.axpy(stretch, last, p)
        back = trees.sub(far, problem.h.apply_prox(far, trees.scale(stretch, precond.steps)))
        return trees.scale(1 / stretch, back)

    finer = lax.fori_loop(0, 2, refined, subgradient)
    change = trees.norm(precond.flatten(trees.sub(finer, subgradient)))
    subgradient = trees.where(change <= PROX_ROUNDINGS * trees.epsilon(p) * size, finer, subgradient)
    x = precond.uncentred(p)
    gradient = precond.times_steps(gradient_of(problem.as_written, x))
    return Iterate(u, x, subgradient, precond.flatten(trees.add(gradient, subgradient)))
