"""All that the library knows of jaxprs and of JAX's internals.

A `Program` is a trace with its data taken out and its derivative rules written down. Two are equal only if
they are shown to compute the same, derivatives of every order included. Whatever is not understood is
compared by identity, so a change in JAX costs a compilation and never an answer.

`structure_of` finds the linear and quadratic parts of a program, and gives them as programs of their own.
"""

from jaxprox.tracing.jaxprs.axes import Axes, array_type, declare_varying, exchange_axes, varying_axes
from jaxprox.tracing.jaxprs.flat import Part
from jaxprox.tracing.jaxprs.lanes import flag_of_all_lanes
from jaxprox.tracing.jaxprs.linear_model import LinearModelParts, StoredMatrix
from jaxprox.tracing.jaxprs.products import with_plain_products
from jaxprox.tracing.jaxprs.program import Program, is_outermost, trace
from jaxprox.tracing.jaxprs.structure import Structure, structure_of

__all__ = [
    "Axes",
    "LinearModelParts",
    "Part",
    "Program",
    "StoredMatrix",
    "Structure",
    "array_type",
    "declare_varying",
    "exchange_axes",
    "flag_of_all_lanes",
    "is_outermost",
    "structure_of",
    "trace",
    "varying_axes",
    "with_plain_products",
]
