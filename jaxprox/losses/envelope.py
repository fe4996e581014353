"""A prox term made smooth."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import POSITIVE, Range, Rule
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Evaluation
from jaxprox.problem.term import Term, as_term

_CONVEX = Range(lambda modulus: modulus >= 0, "convex, with a modulus of zero or more")


class MoreauEnvelope(Loss):
    """f(x) = min over p of h(p) + ‖x − p‖²/(2·step). Its gradient is (x − prox(x))/step.

    For a constraint, it is the squared distance to the set over 2·step.

    Args:
        term: A convex term from `prox` that has a value, or a pytree of those.
        step: The smoothing. The gradient has the Lipschitz constant 1/step.

    Examples:
        >>> float(losses.MoreauEnvelope(prox.L1(1.0), step=1.0)([3.0, 0.5]))
        2.625
    """

    term: Term
    step: Scalar = scalar(POSITIVE, default=1.0)

    convex = True

    def __post_init__(self) -> None:
        parts = jax.tree.leaves(self.term, is_leaf=lambda part: isinstance(part, Term))
        if not all(isinstance(part, Term) for part in parts):
            raise TypeError(
                f"MoreauEnvelope: `term` must be a term from `jaxprox.prox`, such as `prox.L1(1.0)`; "
                f"got {type(self.term).__name__}."
            )
        self.term = as_term(self.term)
        if not self.term.has_value:
            raise ValueError("MoreauEnvelope: `term` has no value. Give `Custom` a `value` function.")
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("term", _CONVEX, (self.term.convexity,))

    def bind(self, x: PyTree) -> Self:
        return self.replace(term=self.term.bind(x))

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        step = jnp.asarray(self.step).astype(trees.real_dtype(x))
        nearest = self.term.apply_prox(x, step)
        away = trees.sub(x, nearest)
        value = self.term.value(nearest) + trees.squared_norm(away) / (2 * step)
        return value, lambda: trees.scale(1 / step, away)

    def lipschitz_bound(self) -> Array:
        return 1 / jnp.asarray(self.step)
