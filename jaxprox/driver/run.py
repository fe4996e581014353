"""A solve in progress: the method's state, and what the driver keeps beside it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import Node
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.solution import History
from jaxprox.stepping.state import State
from jaxprox.termination.norms import Units

FIRST_WINDOW = 32  # the least number of steps over which progress is judged


class Candidate(NamedTuple):
    """A point that the stopping rule has seen.

    Attributes:
        x: The point.
        value: f there.
        residual: The Euclidean norm of the certificate.
        tolerance: The threshold for that.
        scaled: The scaled norm of the certificate, by which points are ranked.
        relative: That norm over its scale.
    """

    x: PyTree
    value: Array
    residual: Array
    tolerance: Array
    scaled: Array
    relative: Array


class Lowest(NamedTuple):
    """The reviewed point with the least F, with F and the residual there.

    `first` is F at x0, and `ceiling` is the highest F at which the run may end.
    """

    x: PyTree
    objective: Array
    residual: Array
    first: Array
    ceiling: Array


class Mark(NamedTuple):
    """The step, x and the least scaled residual when the present window of steps began."""

    step: Array
    x: PyTree
    record: Array


class Run(Node):
    """A solve in progress.

    Attributes:
        state: The method's state.
        status: RUNNING, or the verdict.
        residual: The residual at the last review.
        best: The best point seen so far, and in the end the point to return.
        lowest: The watchdog's record, if the job has one.
        target: The estimate of the residual at which the stopping rule looks next.
        deadline: The step at which it looks anyway, and asks whether there was progress.
        limit: The last step allowed.
        mark: The start of the window that ends at the deadline.
        units: The scales of the variables.
        remeasure: The step at which the scales are measured again, or None if they cannot change.
        lowered_from: The L at which a stalled search was last given a smaller one.
        history: The record of the steps, if one was asked for.
        in_rounds: For a finished run that allows working sets, whether it used them.
    """

    state: State
    status: Array
    residual: Array
    best: Candidate
    lowest: Lowest | None
    target: Array
    deadline: Array
    limit: Array
    mark: Mark
    units: Units
    remeasure: Array | None
    lowered_from: Array
    history: History | None
    in_rounds: Array | None = None

    @property
    def pause(self) -> Array:
        """The step of the next review, unless the target is met sooner."""
        return self.deadline if self.remeasure is None else jnp.minimum(self.deadline, self.remeasure)
