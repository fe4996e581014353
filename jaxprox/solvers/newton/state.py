"""The state of Newton's method. Its vectors are in the coordinates of `DenseProblem`."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import Node
from jaxprox.newton.subproblem import Subproblem
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.status import RUNNING
from jaxprox.termination.progress import Progress


class Certificate(NamedTuple):
    """What is known of the point that a solve would return.

    Attributes:
        y: Its multipliers.
        z: A point near Kx with y ∈ ∂g(z). Its first rows are x.
        residual: ‖∇f(x) + Kᵀy‖.
        scale: The norm of what that residual is measured against.
        infeasibility: ‖Kx − z‖.
        error: An estimate of ‖x − x*‖∞/‖x‖∞.
    """

    y: Array
    z: Array
    residual: Array
    scale: Array
    infeasibility: Array
    error: Array


class NewtonState(Node):
    """The state of `method="newton"`.

    Attributes:
        x: The point that a solve would return. It is the iterate after a prox of h, so its zeros are exact.
        residual: Its backward error.
        certificate: The rest that is known of it.
        iterate: The point from which the next step leaves.
        subproblem: What that step minimises.
        first: The first subproblem, to go back to.
        units: A scale for each variable, in which all can be compared.
        first_size: The size of x in those units, as guessed at the start.
        progress: The backward error when it last halved, and the idle steps since then.
    """

    x: PyTree
    residual: Array
    certificate: Certificate
    iterate: Array
    subproblem: Subproblem
    first: Subproblem
    units: Array
    first_size: Array
    progress: Progress
    num_steps: Array
    status: Array

    @property
    def num_trials(self) -> Array:
        """The steps, since none is rejected."""
        return self.num_steps

    @property
    def restarts(self) -> Array:
        """Zero, since there is no momentum to drop."""
        return jnp.zeros_like(self.num_steps)

    retries = restarts

    @property
    def running(self) -> Array:
        """Whether there is no verdict yet."""
        return self.status == RUNNING

    def number(self, value: Any) -> Array:
        """`value` as a real scalar in the precision of the solve."""
        return jnp.asarray(value).astype(self.residual.dtype)

    def with_earlier_steps(self, steps: Array) -> Self:
        """As `State.with_earlier_steps`."""
        return self.replace(num_steps=self.num_steps + steps)
