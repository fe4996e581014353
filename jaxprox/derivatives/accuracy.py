"""How much cancellation a derivative can bear, given the error of the solution x that it is taken at.

Let M be the matrix of the linear system, v the gradient of an output in x, and w = M⁻¹v. The derivative of
the output in a parameter is ⟨w, r⟩, where r is the change that the parameter makes to the optimality
conditions. If it changes the curvature of F by q, then r is about q·x, and an error δ of x along w changes
the derivative by q·δ·‖w‖. That is harmless if the derivative is about as large as q·‖x‖·‖w‖. But in a wide
ridge regression, w is long and x is orthogonal to it, so the derivative is a small difference of large terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.reductions import norms, sums
from jaxprox.problem.modes import Map

MOST_ERROR = 0.02  # of a derivative, as in the trial of layers. With a larger estimate it is NaN
_FORWARD_SHARE = 1 / 4  # of that: forward mode sees only the norm of the change of x, not its small entries
CONSISTENT = 2 / 3  # a right side within ε to this power of the range of a singular matrix lies in it


def error_after(correction: Array, solution: Array) -> Array:
    """The relative error of a linear solve, from the norms of its last correction and of its solution.

    If each correction is half the last, they add up to twice the first.
    """
    return jnp.where(correction == 0, 0, 2 * correction / solution)


class Accuracy(NamedTuple):
    """A solution, in variables that give M a diagonal of about 1.

    Attributes:
        x: The point, with zeros for any multipliers.
        in_x: True for the entries of x, and false for those of the multipliers.
        free: Maps a solution of the transposed system to w, which is zero for a variable that h holds.
        residual: What the optimality conditions miss.
        stiffness: The vector whose product with r is q·‖x‖².
        order: 1 for a first derivative, 2 for a second, and so on.
    """

    x: Array
    in_x: Array
    free: Map
    residual: Array
    stiffness: Array
    order: int

    def change(self, right: Array) -> Array:
        """q·‖x‖, for a right side r."""
        (size,) = norms(self.x)
        return trees.inner(self.stiffness / jnp.where(size > 0, size, 1), right)

    def least_derivative(self, v: Array, solution: Array, forward: bool) -> Array:
        """The least derivative of the output that can be trusted, for each unit of `change`.

        If `forward`, it is the least norm of the derivative of x, and v only serves to find a long w.
        """
        w = self.free(solution)
        v, own = jnp.where(self.in_x, v, 0), jnp.where(self.in_x, w, 0)
        given, found, size = norms(v, own, self.x)
        pull, miss = map(jnp.abs, sums(own / found * v, w / found * self.residual))
        condition, typical = found / pull, v.size**-0.5
        # A higher order starts from the last derivative. Unless that lies along w, it is at most √condition
        # times as large as x, and so is its rounding.
        rounding = trees.epsilon(v) * typical * condition ** ((self.order - 1) / 2)
        error = miss * condition / size + rounding  # δ/‖x‖, since δ = M⁻¹·residual
        error /= MOST_ERROR * (_FORWARD_SHARE if forward else 1)
        # Unless w magnifies the error, a derivative that is no larger than its error is simply about zero.
        magnified = found * error * condition ** (self.order - 1) > typical * given
        # Each order suffers the cancellation again. In reverse mode, the v of the last already shows that.
        share = error ** (1 / self.order) if forward else error
        # A matrix of data is a square root of M. It shrinks the derivative and its error alike, by this much.
        share = jnp.minimum(share, condition**-0.5)
        return jnp.where(magnified & (size > 0), share * (condition if forward else found), 0)
