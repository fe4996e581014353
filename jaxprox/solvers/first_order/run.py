"""A solve in progress: the method's state, and what the solver keeps beside it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics.dtypes import PyTree
from jaxprox.solvers.protocol import Run, has_arrived
from jaxprox.termination.norms import Reference

FIRST_WINDOW = 32  # the least number of steps over which progress is judged


class Candidate(NamedTuple):
    """A point that a termination check has seen.

    Attributes:
        x: The point.
        value: f there.
        residual: The Euclidean norm of the certificate.
        tolerance: The threshold for that.
        scaled: The scaled norm of the certificate, by which points are ranked.
        relative: That norm over its scale. A result has that of the best point, which has no ripples.
    """

    x: PyTree
    value: Array
    residual: Array
    tolerance: Array
    scaled: Array
    relative: Array


class Lowest(NamedTuple):
    """The checked point with the least F, with F and the residual there.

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


class FirstOrderRun(Run):
    """A solve of f + h in progress.

    Attributes:
        best: The best point seen so far, and in the end the point to return.
        lowest: The watchdog's record, if the run has one.
        mark: The start of the window of steps that ends at the deadline.
        reference: The scales of the variables, in which the certificate is measured.
        remeasure: The step at which the scales are measured again, or None if they cannot change.
        certificate: The element of ∂F from the last check, if that measurement will need it.
        lowered_from: The L at which a stalled search was last given a smaller one.
        pending: For a run whose start was deferred, whether it is still to be made.
        rounds: What a solver with working sets keeps, if one wraps this.
    """

    best: Candidate
    lowest: Lowest | None
    mark: Mark
    reference: Reference
    remeasure: Array | None
    certificate: PyTree
    lowered_from: Array
    pending: Array | None = None
    rounds: Any = None

    @property
    def pause(self) -> Array:
        return self.deadline if self.remeasure is None else jnp.minimum(self.deadline, self.remeasure)

    @property
    def needs_check(self) -> Array:
        """A check is also due before each measurement of the scales, unless one has just been made."""
        before_scales = self.needs_scales & (self.state.residual < jnp.inf)
        return before_scales | (self.running & has_arrived(self.state, self.target, self.deadline))

    @property
    def needs_scales(self) -> Array:
        """Whether the scales are due to be measured."""
        return self.running & (self.remeasure is not None and self.state.num_steps >= self.remeasure)
