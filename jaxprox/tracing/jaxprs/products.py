"""Matrix products that ask for no precision where they are compiled for a CPU.

A CPU never rounds the factors of a product. But in JAX 0.12.2, a product with a vector that asks for full
precision becomes a scalar loop there, which is ten times slower and has a larger rounding error. A trace
cannot know where it will be compiled, so it holds both forms, and JAX keeps one when it lowers them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import HIGHEST, PyTree
from jaxprox.tracing.jaxprs.forms import constants_of, evaluate, inputs_of, opened, rebuilt, subprograms


def _in_option(value: Any) -> Any:
    if not any(True for _ in subprograms(value)):
        return value
    return type(value)(map(_in_option, value)) if isinstance(value, tuple | list) else _plain(value)


def _plain(program: Any) -> Any:
    """The program with plain products, at any depth."""

    def changed(equation: Any) -> Any:
        options = {name: _in_option(value) for name, value in equation.params.items()}
        if equation.primitive is lax.dot_general_p and options["precision"] == (HIGHEST, HIGHEST):
            options["precision"] = None
        return equation.replace(params=options)

    return rebuilt(
        program, inputs_of(program), list(map(changed, opened(program).eqns)), constants_of(program)
    )


def with_plain_products(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`function`, which is traced once. It should be the last to be transformed, or both forms would be."""

    def either(argument: PyTree) -> PyTree:
        if not platform.is_cpu():
            return function(argument)
        program, shapes = jax.make_jaxpr(lambda: function(argument), return_shape=True)()
        plain, exact = (functools.partial(evaluate, own) for own in (_plain(program), program))
        return jax.tree.unflatten(
            jax.tree.structure(shapes), lax.platform_dependent(cpu=plain, default=exact)
        )

    return either
