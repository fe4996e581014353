"""The state of a `Solver`."""

from typing import Any

from jax import Array

from jaxprox.flattening.packing import unpacked
from jaxprox.inputs.node import Node, static
from jaxprox.numerics.dtypes import PyTree
from jaxprox.solvers.protocol import Run


class SolverState(Node):
    """A solve in progress, as a pytree whose structure, shapes and dtypes no step changes.

    Its other fields may change between releases. To store a solve, save the `state` of its `solution`.

    Attributes:
        running: Whether the solve goes on. Once it is false, `step` leaves the state as it is.
    """

    running: Array
    _run: Run
    _movement: Array  # how far one more proximal gradient step would move x
    _kind: Any = static()

    @property
    def x(self) -> PyTree:
        """The present iterate. It is not certified: the result is the `x` of the `solution`."""
        return unpacked(self._run.state.x)

    @property
    def num_steps(self) -> Array:
        """The accepted steps of the method so far."""
        return self._run.with_earlier_steps(self._run.state).num_steps

    def __repr__(self) -> str:
        return f"SolverState(running={self.running}, num_steps={self.num_steps})"
