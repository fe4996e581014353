"""What every method keeps between steps."""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import Node
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.status import RUNNING
from jaxprox.scaling.metric import Metric

S = TypeVar("S", bound="State")


class Origin(NamedTuple):
    """x0, and the sizes there: ‖∇f‖, ‖∇f‖ in the metric's dual, and ‖D·x0‖."""

    gradient: Array
    dual_gradient: Array
    size: Array
    x: PyTree


def origin_at(metric: Metric, x: PyTree, gradient: PyTree) -> Origin:
    """The origin at x, where f has this gradient."""
    slope, dual_slope, size = norms(gradient, metric.standardise(gradient), metric.weigh(x))
    return Origin(slope, dual_slope, size, x)


class State(Node):
    """The state of a method. A subclass is a dataclass and a pytree, with the method's own fields.

    It keeps each of its vectors as a `Point`: unrolled derivatives flow through those alone.

    Attributes:
        point: The current iterate, with its cached products.
        residual: ‖v‖ for a v in ∂F(x) if f is a quadratic loss. Otherwise its estimate L‖x − y‖, with y the
            point that the last step left from. Infinite before the first step.
        lipschitz: The estimate of L that the last step used.
        num_steps: The accepted steps.
        num_trials: The prox evaluations, rejected ones included.
        restarts: How often the momentum was dropped.
    """

    point: Point
    subgradient: PyTree  # of h at x
    residual: Array
    lipschitz: Array
    num_steps: Array
    num_trials: Array
    restarts: Array
    retries: Array  # the trials rejected so far in an unfinished search; −1 after leaving the domain of f
    status: Array  # RUNNING, or why no further step is possible
    checks_gradient: Array  # whether a step once ended where ∇f is not finite: see `boundary.py`
    objective: Array | None  # the value of F that a restart rule compares with
    origin: Origin
    metric: Metric

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.point.x

    @property
    def running(self) -> Array:
        """Whether a further step is possible."""
        return self.status == RUNNING

    @property
    def secant_condition(self) -> Array | None:
        """For a quasi-Newton method, L over the least curvature that its steps have shown."""
        return None

    def extended(self, kind: type[S], **fields: Any) -> S:
        """This state as the subclass `kind`, with its further fields."""
        return kind(**vars(self) | fields)

    def common(self) -> "State":
        """This state without the fields that its method added."""
        return State(**{field.name: getattr(self, field.name) for field in State._fields})

    def moved_to(self, problem: Problem, x: PyTree) -> Self:
        """This state at another point, where no subgradient of h is known."""
        unknown = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), self.subgradient)
        return self.replace(point=problem.point(x), subgradient=unknown)

    def with_earlier_steps(self, steps: Array) -> Self:
        """This state as if `steps` more had come before its run. Each step number that it holds moves on."""
        return self.replace(num_steps=self.num_steps + steps)

    def counting(self, restart: Array) -> Self:
        """This state with one more restart counted, if `restart` holds."""
        return self.replace(restarts=self.restarts + restart.astype(jnp.int32))

    def number(self, value: Any) -> Array:
        """`value` as a real scalar in the precision of the solve."""
        return jnp.asarray(value).astype(self.lipschitz.dtype)
