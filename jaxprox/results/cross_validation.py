"""What `cross_validate` returns."""

from jax import Array

from jaxprox.inputs.node import Node
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.solution import Solution


class CrossValidation(Node):
    """The result of `cross_validate`, as a pytree. Under `vmap`, every field has a leading axis.

    Attributes:
        scores: The mean loss of the held-out samples, with a row for each fold and a column for each value.
        best_value: The value with the least mean score, among those whose fits succeeded in every fold. If
            there is none, its floats are NaN.
        solution: The `Solution` on all the data at `best_value`. If no value could be chosen, its x is NaN
            and its status is `NON_FINITE`.
        converged: Whether the fit behind each score converged. The refit has its own `solution.converged`.
    """

    scores: Array
    best_value: PyTree
    solution: Solution
    converged: Array
    _best: Array | None = None  # the place of `best_value` among the values, or −1
