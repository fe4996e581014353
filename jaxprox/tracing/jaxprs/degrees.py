"""The degree of each value of a program as a polynomial in x: 0, 1, 2 or unknown."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Var

from jaxprox.numerics.dtypes import is_inexact
from jaxprox.tracing.jaxprs.flat import Flat, exponent
from jaxprox.tracing.jaxprs.forms import types_of

UNKNOWN = 3

_LINEAR = {
    *("add", "add_any", "sub", "neg", "select_n", "real", "imag", "conj", "complex", "copy", "fft"),
    *("reshape", "transpose", "squeeze", "broadcast_in_dim", "rev", "tile", "sharding_constraint"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "scatter-sub"),
    *("concatenate", "stack", "unstack", "split", "pad", "reduce_sum", "cumsum", "reduce_window_sum"),
}
"""Affine in all floating operands together. An index or a predicate that depends on x has no degree."""

_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
_DIVISORS = {"div": 1, "triangular_solve": 0}  # the operand that must be constant


def degree_of(equation: Any, operands: Sequence[int], bits: int = 0) -> int:
    """The degree of an equation's results, from its operands'. Rounding to fewer `bits` is not linear."""
    name, results = equation.primitive.name, [result.aval for result in equation.outvars]
    if not any(operands):
        return 0
    if not all(is_inexact(result) and jnp.finfo(result.dtype).bits >= bits for result in results):
        return UNKNOWN
    if (
        name in _LINEAR
        or name == "convert_element_type"
        or (name in _DIVISORS and not operands[_DIVISORS[name]])
    ):
        return max(operands)
    if name in _PRODUCTS:
        return min(sum(operands), UNKNOWN)
    power = exponent(equation)
    return min(int(power) * operands[0], UNKNOWN) if power in (1, 2) else UNKNOWN


class Degrees:
    """`degrees[value]` is the degree of a value of the program in its leaves."""

    def __init__(self, flat: Flat) -> None:
        self._known = dict.fromkeys(flat.leaves, 1)
        bits = min(jnp.finfo(kind.dtype).bits for kind in types_of(flat.leaves))
        for equation in flat.equations:
            modulus = flat.made_by(equation.invars[0], "abs") if exponent(equation) == 2 else None
            operands = [*(modulus or equation).invars]
            if modulus:  # |r|² is a polynomial, for a complex r too
                degree = min(2 * self[operands[0]], UNKNOWN)
            else:
                degree = degree_of(equation, [self[operand] for operand in operands], bits)
            self._known.update(dict.fromkeys(equation.outvars, degree))

    def __getitem__(self, atom: Any) -> int:
        return self._known.get(atom, 0) if isinstance(atom, Var) else 0
