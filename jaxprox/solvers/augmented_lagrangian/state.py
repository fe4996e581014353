"""The state of a solve that has split some terms off."""

from typing import Self

from jax import Array

from jaxprox.inputs.node import Node, forwarded
from jaxprox.problem.problem import Point
from jaxprox.solvers.augmented_lagrangian.schedule import Schedule
from jaxprox.splitting.scales import Scales
from jaxprox.stepping.state import State


class SplitState(Node):
    """The state of the augmented Lagrangian method. It has the x and the counts of the method inside.

    Attributes:
        inner: That method's state, on the present subproblem.
        multipliers: Each y, as the x of a point, so that unrolled derivatives flow through it.
        factors: Each ρ.
        scales: What was measured of the problem.
        curvatures: For a method with a fixed step, the L of f and that of each penalty for ρ = 1.
        schedule: The plan for the next subproblem.
        phase: The calls of the inner method since the residuals were last measured.
        residual: The largest relative residual at that measurement.
        record: That residual, when it had last halved.
        record_step: The step at which it had.
    """

    inner: State
    multipliers: Point
    factors: Array
    scales: Scales
    curvatures: Array | None
    schedule: Schedule
    phase: Array
    residual: Array
    record: Array
    record_step: Array

    x = forwarded("inner.x")
    lipschitz = forwarded("inner.lipschitz")
    num_steps = forwarded("inner.num_steps")
    num_trials = forwarded("inner.num_trials")
    restarts = forwarded("inner.restarts")
    retries = forwarded("inner.retries")
    status = forwarded("inner.status")
    running = forwarded("inner.running")
    number = forwarded("inner.number")

    def with_earlier_steps(self, steps: Array) -> Self:
        """As `State.with_earlier_steps`."""
        return self.replace(inner=self.inner.with_earlier_steps(steps), record_step=self.record_step + steps)
