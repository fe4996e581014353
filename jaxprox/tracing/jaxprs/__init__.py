"""All that the library knows of jaxprs and of JAX's internals.

A `Program` is a trace with its data taken out and its derivative rules written down. Two are equal only if
they are shown to compute the same, derivatives of every order included. Whatever is not understood is
compared by identity, so a change in JAX costs a compilation and never an answer.
"""

from jaxprox.tracing.jaxprs.axes import Axes, array_type, declare_varying, exchange_axes, varying_axes
from jaxprox.tracing.jaxprs.lanes import flag_of_all_lanes
from jaxprox.tracing.jaxprs.program import Program, trace

__all__ = [
    "Axes",
    "Program",
    "array_type",
    "declare_varying",
    "exchange_axes",
    "flag_of_all_lanes",
    "trace",
    "varying_axes",
]
