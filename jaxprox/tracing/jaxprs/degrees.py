"""The degree of each value of a program as a polynomial in x: 0, 1, 2 or unknown."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Var

from jaxprox.numerics.dtypes import is_inexact
from jaxprox.tracing.jaxprs.flat import Flat, exponent
from jaxprox.tracing.jaxprs.forms import inputs_of, opened, types_of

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


def _of_results(equation: Any, operands: list[int], bits: int) -> list[int]:
    """As `degree_of`, for each result apart. It follows a call or a scan, such as a system's rollout."""
    name, inner = equation.primitive.name, equation.params.get("jaxpr")
    if name not in ("jit", "scan") or not any(operands):
        return [degree_of(equation, operands, bits)] * len(equation.outvars)

    def unstacked(outer: Sequence[Any], own: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, own, strict=True))

    # A scan takes constants, a carry and stacked inputs, and gives the carry and stacked results.
    inputs, outputs = inputs_of(inner)[-len(operands) :], opened(inner).outvars
    end, carried = unstacked(equation.invars, inputs), unstacked(equation.outvars, outputs) * (name == "scan")
    while True:  # the degrees of the carry only rise, and none exceeds UNKNOWN
        known = dict(zip(inputs, operands, strict=True))
        for own in opened(inner).eqns:
            degrees = _of_results(own, [_degree(known, atom) for atom in own.invars], bits)
            known.update(zip(own.outvars, degrees, strict=True))
        results, before = [_degree(known, atom) for atom in outputs], operands[end - carried : end]
        after = list(map(max, before, results))
        if after == before:
            return after + results[carried:]
        operands = operands[: end - carried] + after + operands[end:]


def _degree(known: dict[Var, int], atom: Any) -> int:
    return known.get(atom, 0) if isinstance(atom, Var) else 0


class Degrees:
    """`degrees[value]` is the degree of a value of the program in its leaves."""

    def __init__(self, flat: Flat) -> None:
        self._known = dict.fromkeys(flat.leaves, 1)
        bits = min(jnp.finfo(kind.dtype).bits for kind in types_of(flat.leaves))
        for equation in flat.equations:
            modulus = flat.made_by(equation.invars[0], "abs") if exponent(equation) == 2 else None
            operands = [*(modulus or equation).invars]
            if modulus:  # |r|² is a polynomial, for a complex r too
                degrees = [min(2 * self[operands[0]], UNKNOWN)]
            else:
                degrees = _of_results(equation, [self[operand] for operand in operands], bits)
            self._known.update(zip(equation.outvars, degrees, strict=True))

    def __getitem__(self, atom: Any) -> int:
        return _degree(self._known, atom)
