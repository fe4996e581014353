"""Reading and rebuilding jaxprs, open or closed. The two are one class since JAX 0.11."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var


class Unknown(Exception):
    """A part of a program that cannot be compared by its content."""


def opened(program: Any) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def constants_of(program: Any) -> list[Any]:
    return list(getattr(program, "consts", ()))


def inputs_of(program: Any) -> list[Var]:
    return [*opened(program).constvars, *opened(program).invars]


def rebuilt(program: Any, inputs: list[Var], equations: list[Any], constants: Sequence[Any] = ()) -> Any:
    """A program of the same class, whose first inputs are bound to `constants`."""
    count, jaxpr = len(constants), opened(program)
    names = jaxpr.debug_info.with_unknown_names()
    jaxpr = jaxpr.replace(constvars=inputs[:count], invars=inputs[count:], eqns=equations, debug_info=names)
    return ClosedJaxpr(jaxpr, list(constants)) if isinstance(program, ClosedJaxpr) else jaxpr


def evaluate(program: Any, *values: Any) -> list[Any]:
    return jax.core.eval_jaxpr(opened(program), constants_of(program), *values)


def subprograms(value: Any) -> Iterator[Any]:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from subprograms(item)


def types_of(atoms: Iterable[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]
