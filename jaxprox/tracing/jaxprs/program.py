"""A traced function that can be a key of the compilation cache."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, get_opaque_trace_state

from jaxprox.numerics.dtypes import full_precision
from jaxprox.tracing.jaxprs.axes import axes_of, exchange_first, varying_axes
from jaxprox.tracing.jaxprs.comparison import comparable
from jaxprox.tracing.jaxprs.constants import hoist, lift
from jaxprox.tracing.jaxprs.forms import (
    constants_of,
    evaluate,
    inputs_of,
    opened,
    rebuilt,
    subprograms,
    types_of,
)


def _calls(names: tuple[str, ...], program: Any) -> bool:
    return any(
        equation.primitive.name in names
        or any(_calls(names, inner) for inner in subprograms(list(equation.params.values())))
        for equation in opened(program).eqns
    )


class Program:
    """A traced function of (constants, inputs), equal to any other that does the same with them.

    Attributes:
        jaxpr: The trace, which only this package reads.
        types: The types of the constants and the inputs.
        results: The types of the outputs.
        varying: The axes of `shard_map` along which any of `types` differs.
        collective: The named axes over which it exchanges values.
    """

    def __init__(self, jaxpr: Jaxpr, key: Hashable) -> None:
        self.jaxpr, self._key, self._hash = jaxpr, key, hash(key)
        self.types, self.results = types_of(jaxpr.invars), types_of(jaxpr.outvars)
        self.varying, self.collective = varying_axes(self.types), axes_of(jaxpr.effects)

    def __call__(self, *values: Any) -> list[Any]:
        return evaluate(self.jaxpr, *values)

    @functools.cached_property
    def reverse_only(self) -> bool:
        """Whether it calls a function with a `custom_vjp`."""
        return _calls(("custom_vjp_call",), self.jaxpr)

    @functools.cached_property
    def needs_positives(self) -> bool:
        """Whether it takes a logarithm, a root or a real power, which a negative number does not have."""
        return _calls(("log", "sqrt", "rsqrt", "pow"), self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        try:
            return self is other or (isinstance(other, Program) and self._key == other._key)
        except Exception:  # static data with arrays in them have no truth value
            return False


def is_outermost() -> bool:
    """Whether no transformation is tracing the caller."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return bool(get_opaque_trace_state() == outermost)


@contextlib.contextmanager
def _classic_rules() -> Iterator[None]:
    """Turns off JAX's new form of `custom_jvp`, which computes the same but cannot be compared."""
    if not getattr(jax.config, "jax_custom_jvp3", False):
        yield
        return
    jax.config.update("jax_custom_jvp3", False)
    try:
        yield
    finally:
        jax.config.update("jax_custom_jvp3", True)


@full_precision()
@_classic_rules()
def trace(function: Callable[..., Any], *types: Any) -> tuple[Program, list[Any], Any]:
    """Traces `function` afresh. Returns its program, the constants for that, and the shapes of its result."""
    traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*types)
    try:
        program, values = lift(traced)
        if axes_of(traced.effects):
            program, values = exchange_first(program, values)
        program, values = hoist(program, values)
        program, key = comparable(program)
        return Program(opened(program), key), values, shapes
    except Exception:
        program = rebuilt(traced, inputs_of(traced), traced.eqns)
        return Program(opened(program), object()), constants_of(traced), shapes
