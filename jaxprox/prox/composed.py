"""Terms of a linear function of x. They have no cheap prox, so a solve splits them off."""

import re
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array, as_number
from jaxprox.inputs.node import entrywise, forwarded
from jaxprox.inputs.parameters import require_real
from jaxprox.inputs.paths import is_leaf
from jaxprox.inputs.ranges import NONNEGATIVE, NOT_NAN, Rule
from jaxprox.linops.matrix import Matrix
from jaxprox.linops.operator import Dense, Operator, as_operator
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import products
from jaxprox.problem.coupling import Coupling, require_convex
from jaxprox.problem.links import Apply, Flatten, Link
from jaxprox.problem.sum_rules import Trait
from jaxprox.problem.term import Term, WithoutProx, Zero, as_term, is_zero, split_off
from jaxprox.prox.bounds import Box, clipped
from jaxprox.prox.entrywise import Entrywise
from jaxprox.prox.pieces import at_most, indicator

_MARGIN = {32: 1e-3, 64: 1e-5}  # of the size of a row: more than a converged solve leaves


def value_within_margin(coupling: Coupling, x: PyTree) -> Array:
    """The value of a constraint on rows, which may miss their bounds by as much as a converged solve does."""
    image = coupling.forward(x)
    sizes = jnp.sqrt(coupling.row_sums(products(x, x), x)) + jnp.abs(image)
    nearest = coupling.term.apply_prox(image, jnp.zeros((), image.dtype))
    margin = _MARGIN[jnp.finfo(image.dtype).bits]
    held = (image == nearest) | (jnp.abs(image - nearest) <= margin * jnp.maximum(sizes, jnp.mean(sizes)))
    return indicator(jnp.all(held), image) + coupling.term.value(nearest)


def _read_operator(K: Any, name: str) -> Any:
    """`as_operator`, which also takes a matrix with no rows: a term of that has no effect."""
    if callable(K) and not isinstance(K, Operator):
        raise TypeError(
            f"`{name}` must be a matrix or an operator from `jaxprox.linops`; got {type(K).__name__}. If the "
            "function is linear, wrap it in `linops.FromFunction`. To bound a nonlinear function, use "
            "`prox.NonlinearConstraint`."
        )
    shape: Any = getattr(K, "shape", ())
    if not isinstance(K, Operator) and len(shape) == 2 and shape[0] == 0 < shape[1]:
        return Dense(np.zeros((1, shape[1]), np.float32)).replace(values=np.zeros(shape, np.float32))
    return as_operator(K, name)


class Composed(WithoutProx):
    """term(Kx), for a convex term and any matrix or operator K. Only `solve` and `path` can use it.

    Args:
        term: A convex term.
        K: A dense array, a sparse matrix or an operator from `linops`. A matrix acts on the first axis of x,
            or else on all entries of x in a row, if it has a column for each.

    Examples:
        >>> h = prox.Composed(prox.L1(0.5), [[-1.0, 1.0]])  # ½|x₂ − x₁|
        >>> sol = jaxprox.solve(losses.LeastSquares(jnp.eye(2), [0.0, 3.0]), h)
        >>> print(np.asarray(sol.x).round(3), np.asarray(sol.dual[0]).round(3))
        [0.5 2.5] [0.5]
    """

    term: Term
    K: Any

    has_value = forwarded("term.has_value")

    def __post_init__(self) -> None:
        if not all(
            isinstance(part, Term) for part in jax.tree.leaves(self.term, lambda t: isinstance(t, Term))
        ):
            raise TypeError(
                f"Composed: `term` must be a term from `jaxprox.prox`; got {type(self.term).__name__}. "
                "Write `Composed(term, K)`, with the matrix second."
            )
        self.term, self.K = as_term(self.term), _read_operator(self.K, "K")
        require_convex(self.term)

    def _links(self, x: PyTree) -> tuple[Link, ...]:
        direct = is_leaf(x) and x.shape == self.K.input_shape
        return (Apply(self.K),) if direct else (Flatten(), Apply(self.K))

    def _image(self, x: PyTree) -> Array:
        return Coupling(Zero(), self._links(x)).forward(x)

    def _bound_operator(self, x: PyTree, name: str) -> Any:
        K, first = self.K, jax.tree.leaves(x)[0]
        if isinstance(K, Matrix):
            K = K.replace(targets=x.shape[1:] if is_leaf(x) and x.shape[:1] == K.shape[1:] else ())
        if K.input_shape not in (is_leaf(x) and x.shape, (trees.size(x),)):
            raise ValueError(
                f"{type(self).__name__}: `{name}` takes shape {K.input_shape}, but x has "
                f"{jax.tree.map(lambda leaf: leaf.shape, x)}. Give it a column for each entry of x, and "
                "check whether it is transposed."
            )
        return K.bind(first)

    def bind(self, x: PyTree) -> Self:
        bound = self.replace(K=self._bound_operator(x, "K"))
        image = jax.eval_shape(Composed._image, bound.replace(term=None), x)
        try:
            return bound.replace(term=self.term.bind(image))
        except (TypeError, ValueError) as error:
            error.add_note(f"This term is inside `{type(self).__name__}`, so x stands for Kx here.")
            raise

    def value(self, x: PyTree) -> Array:
        return self.term.value(self._image(x))

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        exact, inner = self.term.split(self._image(x))
        couplings = inner if inner and is_zero(exact) else [split_off(exact), *inner]
        return Zero(), [
            coupling.replace(cached=coupling.linear, reported=0, shares_dual=place > 0).behind(
                *self._links(x)
            )
            for place, coupling in enumerate(couplings)
        ]


class SoftBox(Entrywise):
    """Σ penalty·(the distance of each entry from its bounds). An infinite penalty makes a constraint."""

    traits = Trait.CLIPS  # so that each row is tested by itself
    real_only: ClassVar[bool] = True
    lower: PyTree = entrywise(NOT_NAN)
    upper: PyTree = entrywise(NOT_NAN)
    penalty: PyTree = entrywise(NONNEGATIVE)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from object.__new__(Box).replace(lower=self.lower, upper=self.upper).rules()

    def _value(self, x: Array, lower: Array, upper: Array, penalty: Array) -> Array:
        hard = jnp.isinf(penalty)
        costs = jnp.where(hard, 0, penalty) * jnp.abs(x - clipped(x, lower, upper))
        return costs + indicator(~hard | (at_most(-x, -lower) & at_most(x, upper)), x)

    def _prox(self, v: Array, step: Array, lower: Array, upper: Array, penalty: Array) -> Array:
        nearest, reach = clipped(v, lower, upper), step * jnp.where(jnp.isinf(penalty), 0, penalty)
        short = (jnp.abs(v - nearest) > reach) & ~jnp.isinf(penalty)
        return jnp.where(short, v - jnp.sign(v - nearest) * reach, nearest)


class LinearConstraint(Composed):
    """The constraint lower ≤ Ax ≤ upper, as in SciPy. Only `solve` and `path` can use it.

    Args:
        A: A matrix or an operator, as for `Composed`. A vector is one row.
            With no rows, there is no constraint.
        lower: A scalar, or a bound for each row. −∞ means no bound.
        upper: Likewise, with ∞ for no bound. Equal bounds make an equation.
        penalty: The price of each unit by which a row misses its bounds, for all rows or for each. A row with
            a finite price is *soft*: it holds exactly if its multiplier stays below that price, and it
            cannot make a problem infeasible.

    Examples:
        >>> h = prox.LinearConstraint([[1.0, 1.0]], -np.inf, 1.0)
        >>> sol = jaxprox.solve(losses.LeastSquares(jnp.eye(2), [1.0, 2.0]), h + prox.Box(0.25, 1.0))
        >>> print(np.asarray(sol.x).round(3), np.asarray(sol.dual[0]).round(3))
        [0.25 0.75] [1.25]
    """

    def __init__(
        self, A: Any, lower: Any = -float("inf"), upper: Any = float("inf"), penalty: Any = float("inf")
    ) -> None:
        if isinstance(A, list | tuple) or (hasattr(A, "ndim") and not hasattr(A, "tocoo") and A.ndim == 1):
            A = as_array(A, "A")
            A = A.reshape(1, -1) if A.ndim == 1 else A
        self.K = _read_operator(A, "A")
        bounds = {"lower": as_number(lower, "lower"), "upper": as_number(upper, "upper")}
        rows, prices = self.K.output_shape, {"penalty": as_number(penalty, "penalty")}
        for name, bound in (bounds | prices).items():
            if jnp.ndim(bound) and isinstance(self.K, Matrix) and bound.shape[0] not in (1, rows[0]):
                raise ValueError(
                    f"LinearConstraint: `{name}` has shape {bound.shape}, but `A` has {rows[0]} rows. "
                    f"Pass a scalar, or one {'bound' if name in bounds else name} for each row."
                )
        try:
            self.term = Box(**bounds)
            if not (isinstance(penalty, float) and penalty == np.inf):
                self.term = SoftBox(**bounds, **prices)
        except ValueError as error:
            raise ValueError(re.sub(r"^\w*Box:", "LinearConstraint:", str(error))) from None

    def bind(self, x: PyTree) -> Self:
        require_real(x, "LinearConstraint")
        K = self._bound_operator(x, "A")

        def by_rows(bound: Any) -> Any:
            """With several columns in Ax, a vector of bounds still has one for each row."""
            return bound.reshape(-1, *(1,) * len(K.targets)) if jnp.ndim(bound) == 1 else bound

        box = jax.tree.map(by_rows, self.term) if isinstance(K, Matrix) else self.term
        return Composed.bind(self.replace(term=box), x)

    def value(self, x: PyTree) -> Array:
        return value_within_margin(Coupling(self.term, self._links(x)), x)
