"""The loss for several classes."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.ranges import Range, Rule, enforce
from jaxprox.losses.linear import LinearModel
from jaxprox.numerics.dtypes import PyTree, Scalar, is_complex, is_traced

_SHARES = Range(
    lambda y: ~((y < 0).any(axis=1) | (abs(y.sum(axis=1) - 1) > 1e-4)),
    "class numbers, or rows of probabilities that sum to 1",
)


class Multinomial(LinearModel):
    """Softmax regression: f(X) = Σᵢ weightsᵢ·(log Σₖ exp(Zᵢₖ) − Zᵢ,yᵢ), where Z = AX.

    X has a column for each class. Adding one number to all the intercepts changes nothing, so `solve`
    returns them with mean zero.

    Args:
        A: A dense array or a sparse matrix.
        y: The class numbers 0, 1, …, or an array with a row of probabilities for each sample.
        num_classes: The number of classes. It is needed if `y` is traced, or if a class has no sample.
        weights: A weight for each sample.
        intercept: Whether x is a pair of coefficients and intercepts.
        offset: A known term of Z, with a row for each sample and a column for each class.

    Examples:
        >>> f = losses.Multinomial([[1.0]] * 4, [0, 1, 2, 2])
        >>> jax.nn.softmax(jaxprox.solve(f).x).round(4).tolist()
        [[0.25, 0.25, 0.5]]
    """

    def __init__(
        self,
        A: Any,
        y: Any,
        num_classes: int | None = None,
        *,
        weights: Any = None,
        intercept: bool = False,
        offset: Any = None,
    ) -> None:
        y = as_array(y, "y")
        if is_complex(y):
            raise TypeError("Multinomial needs real data; got a complex `y`. Pass class numbers.")
        if not (num_classes is None or (isinstance(num_classes, int | np.integer) and num_classes > 1)):
            raise ValueError(
                f"Multinomial: `num_classes` must be an integer, 2 or more; got {num_classes!r}."
            )
        if y.ndim == 1:
            y = _one_hot(y, num_classes, None if weights is None else as_array(weights, "weights"))
        if y.ndim != 2 or y.shape[1] < 2 or num_classes not in (None, y.shape[1]):
            raise ValueError(
                "Multinomial: `y` must be a vector of labels, or have a column for each of at least two "
                f"classes; got shape {y.shape} with `num_classes={num_classes}`. Flatten a column of labels "
                "with `y.ravel()`."
            )
        if weights is not None and as_array(weights, "weights").ndim != 1:
            raise ValueError("Multinomial: `weights` must be a vector. Pass one weight for each sample.")
        self._read(A, y, "y", weights, intercept, offset, labels=True)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield self.target_rule(_SHARES)

    def classes(self) -> Array:
        return jnp.argmax(self.target, axis=1).astype(jnp.int32)

    def null_intercept(self) -> Array | None:
        return jnp.log(self._mean_of(self.target)) if self.offset is None else None

    def gauge(self, x: PyTree) -> Array | None:
        return len(self.target) * jnp.mean(x[1]) ** 2 / 2 if self.intercept else None

    def gauged(self, x: PyTree) -> PyTree:
        return (x[0], x[1] - jnp.mean(x[1])) if self.intercept else x

    def _penalty(self, z: Array, target: Array) -> Array:
        return -target * jax.nn.log_softmax(z, axis=1)

    def _slope(self, z: Array, target: Array) -> Array:
        return jnp.sum(target, axis=1, keepdims=True) * jax.nn.softmax(z, axis=1) - target

    def _most_curvature(self) -> Scalar:
        return 0.5


def _one_hot(y: Any, count: int | None, weights: Any) -> Any:
    """A traced label that is out of range gives an empty row, which the loss's rule catches."""
    if count is None and is_traced(y):
        raise ValueError(
            "Multinomial: `num_classes` is needed when `y` is traced. Pass it as a Python integer."
        )
    y = y if is_traced(y) else np.asarray(y, float)
    known = y
    if not is_traced((y, weights)) and np.shape(weights) == y.shape:  # at weight 0, a label may be missing
        known = y[(np.asarray(weights) != 0) | np.isin(y, np.arange(count or len(y)))]
    if count is None:
        labels = np.unique(known)
        count = len(labels)
        if count < 2 or not np.array_equal(labels, np.arange(count)):
            raise ValueError(
                "Multinomial: `y` must hold each of the class numbers 0, 1, …; "
                f"got {np.array2string(labels, threshold=8)}. Number them with "
                "`np.unique(y, return_inverse=True)[1]`, or pass `num_classes` if some are absent."
            )
    words = f"whole numbers from 0 to {count - 1}"
    enforce(Rule("y", Range(lambda v: np.isin(v, np.arange(count)), words), (known,)), "Multinomial")
    return y[:, None].astype(np.float32) == np.arange(count, dtype=np.float32)[None]
