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


def _is_exact(equation: Any) -> bool:
    return equation.primitive is lax.dot_general_p and equation.params["precision"] == (HIGHEST, HIGHEST)


def _has_exact(value: Any) -> bool:
    return any(
        _is_exact(equation) or _has_exact(list(equation.params.values()))
        for program in subprograms(value)
        for equation in opened(program).eqns
    )


def _plain(value: Any) -> Any:
    """A program, or any other option of an equation, with plain products at any depth."""

    def changed(equation: Any) -> Any:
        options = {name: _plain(own) for name, own in equation.params.items()}
        return equation.replace(params=options | {"precision": None} if _is_exact(equation) else options)

    def in_program(own: Any) -> Any:
        if not _has_exact(own):
            return own
        return rebuilt(own, inputs_of(own), list(map(changed, opened(own).eqns)), constants_of(own))

    return jax.tree.map(in_program, value) if _has_exact(value) else value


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
