"""The loss for survival times."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.ranges import Range, Rule
from jaxprox.losses.centring import near_zero
from jaxprox.losses.columns import column_curvature
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.risk_sets import Likelihood, RiskSets, partial_likelihood, risk_sets
from jaxprox.numerics.dtypes import PyTree, is_complex
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Curvature, Evaluation

_OUTCOMES = Range(
    lambda e: (e == 0) | (e == 1) | (e != e), "1 or True for an event, and 0 or False if censored"
)


class Cox(LinearModel):
    """Cox regression: the negative log partial likelihood of z = Ax, with Efron's rule for tied times.

    Without ties or weights, f(x) = Σᵢ eventᵢ·(log Σⱼ exp(zⱼ) − zᵢ), where j runs over the samples with
    timeⱼ ≥ timeᵢ. Adding a constant to z changes nothing, so there is no intercept.

    Args:
        A: A dense array, a sparse matrix or an operator from `linops`.
        time: The time of each sample's event, or of its censoring. Only their order counts.
        event: 1 or True where the event was observed, and 0 or False where the sample was censored.
        weights: A weight for each sample. A 0/1 mask selects a fold.
        offset: A known term for each sample, which is added to Ax.

    Examples:
        >>> f = losses.Cox([[1.0], [0.0], [1.0]], time=[2.0, 5.0, 7.0], event=[1, 1, 0])
        >>> print(jaxprox.solve(f).x.round(4))  # −½ log 2
        [-0.3466]
    """

    risk_sets: RiskSets

    def __init__(self, A: Any, time: Any, event: Any, *, weights: Any = None, offset: Any = None) -> None:
        time, event = as_array(time, "time"), as_array(event, "event")
        if time.ndim != 1 or event.shape != time.shape:
            raise ValueError(
                f"Cox: `time` and `event` must be vectors of one length; got the shapes {time.shape} and "
                f"{event.shape}. Pass one entry of each for each row of `A`."
            )
        if is_complex(time):
            raise TypeError("Cox needs real data; got a complex `time`. Pass a real array.")
        weights = None if weights is None else as_array(weights, "weights")
        self._read(near_zero(A, weights), event, "event", weights, False, offset, labels=True)
        self.risk_sets = risk_sets(time, event)
        with jax.ensure_compile_time_eval():  # a missing time counts as a missing outcome
            self.target = jnp.where(time != time, np.nan, self.target)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield self._sample_rule("event", _OUTCOMES, self.target)

    def _likelihood(self, image: Array) -> Likelihood:
        z, events, absent = self._arguments(image)
        weights = None if absent is None else jnp.where(absent, 0, self.weights.astype(z.dtype))
        return partial_likelihood(self.risk_sets, z, events, weights)

    def evaluate(self, x: PyTree, image: Array) -> Evaluation:
        found = self._likelihood(image)
        return found.value, lambda: found.slope

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        return Loss.hessian(self, x)  # that in z is not diagonal

    def curvature(self, x: PyTree) -> Curvature | None:
        """The spread of each column over all the risk sets, which bounds the sum of those within each."""
        if self.stored_matrix is None:
            return None
        expected = self._likelihood(self.image(x)).expected
        return Curvature(column_curvature(self.stored_matrix, expected, True).diagonal[0])

    def _most_curvature(self) -> None:
        return None
