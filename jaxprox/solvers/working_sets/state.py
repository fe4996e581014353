"""What a solve on working sets keeps between its rounds, and the state that it returns."""

from typing import NamedTuple, Self

from jax import Array

from jaxprox.methods.auto import AutoState
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point
from jaxprox.termination.progress import Progress

RANK, ROUND, STEPS, CHECK = range(4)
"""What is next: to rank the columns, a round on a working set, steps on all columns, or a check."""

COUNTS = ("lipschitz", "num_steps", "num_trials", "restarts")
"""The fields of a state that the steps on a subproblem carry on."""


class Earlier(NamedTuple):
    """Where the last round began: the point, the `COUNTS`, and the progress."""

    point: Point
    counts: dict[str, Array]
    progress: Progress


class Rounds(NamedTuple):
    """The last ranking of the columns, and what follows from it.

    Attributes:
        phase: What is next.
        gradient: ∇f on all columns.
        residual: The norm of the least element of ∂F.
        scores: The rank of each column.
        choice: The index of the size of the next working set, or one past the last if none will do.
        gain: The factor by which the next round or steps should lower the residual.
        rankings: Their number so far.
        progress: The least residual, and the number of rankings since.
        near: Whether a check has failed a point that seemed to pass. From then on, one follows each round.
        earlier: For a large problem, the start of the last round.
    """

    phase: Array
    gradient: PyTree
    residual: Array
    scores: Array
    choice: Array
    gain: Array
    rankings: Array
    progress: Progress
    near: Array
    earlier: Earlier | None


class WorkingState(AutoState):
    """The state that a large solve on working sets returns.

    `max_steps` may have cut its last round short. So a solve that continues from it does that round again,
    from `earlier`. `least` and `idle` are the two numbers of `Rounds.progress`.
    """

    gradient: PyTree
    least: Array
    idle: Array
    earlier: "WorkingState | None"

    def with_earlier_steps(self, steps: Array) -> Self:
        earlier = self.earlier and self.earlier.with_earlier_steps(steps)
        return super().with_earlier_steps(steps).replace(earlier=earlier)
