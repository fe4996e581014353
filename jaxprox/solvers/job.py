"""Everything that a solve is asked to do, as one pytree."""

from typing import Any, Literal

from jaxprox.inputs.node import Node, static
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.results.status import Status
from jaxprox.stepping.method import Method
from jaxprox.termination.tolerance import Tolerance

Adjoint = Literal["implicit", "damped", "unrolled"]

MANY_LANES = 64  # a smaller batch does not repay the compilation of any form that is made for batches


class Job(Node):
    """A request whose arguments have been checked. The fields without a note are arguments of `solve`.

    Attributes:
        start: x0, or the state to go on from if `resumed`.
        length: `max_steps` as a Python integer, where arrays or loops of that length are needed.
        scales_late: Whether a named method may turn to scaled steps: see `late_scaling.py`.
        given_tolerance: Whether the user gave an `rtol` or an `atol`.
        last_iterate: Whether the result is the method's last point even if an earlier one was better.
        lanes: Their number, if this is one lane of a batch inside `Lanes.map`, and otherwise 0.
    """

    problem: Problem
    method: Method[Any]
    start: PyTree
    tolerance: Tolerance
    max_steps: Any
    resumed: bool = static(default=False)
    adjoint: Adjoint = static(default="implicit")
    history: bool = static(default=False)
    progress: bool = static(default=False)
    throw: bool = static(default=False)
    length: int | None = static(default=None)
    scales_late: bool = static(default=False)
    given_tolerance: bool = static(default=False)
    last_iterate: bool = static(default=False)
    lanes: int = static(default=0)

    @property
    def batched(self) -> bool:
        """Whether this is one lane of a batch."""
        return self.lanes > 0

    @property
    def x0(self) -> PyTree:
        """The first point."""
        return self.start.x if self.resumed else self.start

    @property
    def may_fall_back(self) -> bool:
        """Whether a failed run may return an earlier point with a lower F."""
        return self.problem.h.has_value and not self.last_iterate and self.adjoint != "unrolled"

    @property
    def expected(self) -> Status | None:
        """The status, beside `CONVERGED`, that gives no warning: some adjoints are made for few steps."""
        return None if self.adjoint == "implicit" else Status.MAX_STEPS
