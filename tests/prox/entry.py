"""The format of the catalogue of terms, which the law test and the derivative test of `solve` run over."""

import dataclasses
from collections.abc import Callable

THETA = 0.8
"""The value of theta at which terms are compared with their references."""


@dataclasses.dataclass(frozen=True)
class Entry:
    """One term, with an independent statement of what it is. Give `cvxpy` or `brute`.

    Attributes:
        name: The test id. It is the exported name, with any variant after a dash: "L1-nonnegative".
        make: theta -> term. theta is a positive scalar, traced or not, in float32 or float64, and moves
            every numeric parameter. Use `scaled(theta, array)` for an array parameter.
        shape: The shape of an example x. Its entries are drawn from a normal law of deviation 1.5.
        cvxpy: (x, theta) -> h(x) as an expression, a list of constraints, or the pair of both.
        brute: (v, step, theta) -> the prox, in NumPy.
        value: (x, theta) -> h(x) in NumPy, for x in the domain. It goes with `brute`.
        convex: Whether h is convex.
        complex: Whether x may be complex. If so the references are also given complex input, and if not
            the term must raise a TypeError.
        pytree: Whether the same term on {"a": x[:2], "b": x[2:]} must give the same result as on x.
        degenerate: Other values of theta that the term accepts, out of 0 and infinity.
    """

    name: str
    make: Callable
    shape: tuple[int, ...] = (6,)
    cvxpy: Callable | None = None
    brute: Callable | None = None
    value: Callable | None = None
    convex: bool = True
    complex: bool = False
    pytree: bool = False
    degenerate: tuple[float, ...] = ()


def scaled(theta, array):
    """theta times a NumPy array, in the dtype of theta, as strict promotion requires."""
    return theta * array.astype(getattr(theta, "dtype", float))
