"""The ranges of parameters. Each is stated once, as a rule.

A concrete value that breaks a rule raises an error. A traced value cannot, so `node.is_valid` evaluates the
same rules at run time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprox.inputs.paths import KeyPath, named
from jaxprox.numerics.dtypes import is_traced


class Range(NamedTuple):
    """A test on arrays, and the words that finish "must be ...".

    The test uses operators alone, so that it serves NumPy and JAX arrays alike.
    """

    holds: Callable[..., Any]
    words: str
    real: bool = True


FINITE = Range(lambda v: abs(v) < np.inf, "finite")
FINITE_COMPLEX = Range(FINITE.holds, "finite", real=False)
NOT_NAN = Range(lambda v: v == v, "a number, not NaN")
NONNEGATIVE = Range(lambda v: v >= 0, "zero or positive")
FINITE_NONNEGATIVE = Range(lambda v: (v >= 0) & (v < np.inf), "finite, and zero or positive")
POSITIVE = Range(lambda v: (v > 0) & (v < np.inf), "positive and finite")
FRACTION = Range(lambda v: (v > 0) & (v <= 1), "above 0 and at most 1")
PROPER_FRACTION = Range(lambda v: (v > 0) & (v < 1), "strictly between 0 and 1")
ABOVE_ONE = Range(lambda v: (v > 1) & (v < np.inf), "finite and above 1")


class Rule(NamedTuple):
    """The argument `name`, or its leaf at `path`, is good if `allowed.holds(*values)` is true everywhere."""

    name: str
    allowed: Range
    values: tuple[Any, ...]
    path: KeyPath = ()


def enforce(rule: Rule, owner: str) -> None:
    """Raises `ValueError` if the rule's values are concrete and break it."""
    if is_traced(rule.values):
        return
    values = [np.asarray(value) for value in rule.values]
    good = np.asarray(rule.allowed.holds(*values))
    if not good.all():
        if good.ndim and all(value.ndim == 0 or value.shape == good.shape for value in values):
            values = [value[~good][0] if value.ndim else value for value in values]
        shown = " and ".join(np.array2string(np.asarray(value), threshold=6).rstrip(".") for value in values)
        raise ValueError(f"{owner}: {named(rule.name, rule.path)} must be {rule.allowed.words}; got {shown}.")
