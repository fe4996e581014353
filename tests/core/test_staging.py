"""Two traces are the same program just when they compute the same from their constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxprox.core.staging import stage

X = np.array([0.5, 2.0])


def with_rule(slope):
    """The identity, with a derivative of its own."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
    return function


def with_reverse_rule(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return function


HOISTED = {
    "scalar": lambda c: lambda x: c * x,
    "array": lambda c: lambda x: x - np.array([c, 1.0]),
    "inside a library function": lambda c: lambda x: jax.nn.softplus(c * x) + jax.nn.relu(x - c),
}
COMPILED_IN = {
    "exponent": lambda c: lambda x: x**c,
    "integer": lambda c: lambda x: x * int(c),
    "index": lambda c: lambda x: x[int(c) - 2],
    "operation": lambda c: jnp.sin if c == 2 else jnp.cos,
    "order of operands": lambda c: lambda x: x - x**2 if c == 2 else x**2 - x,
    "scalar in a loop": lambda c: lambda x: lax.fori_loop(0, 3, lambda _, v: c * v, x),
    "scalar in a branch": lambda c: lambda x: lax.cond(x[0] > 0, lambda: c * x, lambda: x),
    "array in a jit": lambda c: jax.jit(lambda x: x * np.array([c, 1.0])),
    "forward rule": with_rule,
    "reverse rule": with_reverse_rule,
    "array in a rule": lambda c: with_rule(np.array([c, 1.0])),
    "rule in a jit": lambda c: jax.jit(with_rule(c)),
}


def value_and_gradient(function):
    return jax.value_and_grad(lambda x: jnp.sum(function(x)))(X)


@pytest.mark.parametrize("make", (HOISTED | COMPILED_IN).values(), ids=HOISTED | COMPILED_IN)
def test_a_cached_program_never_serves_other_values(make):
    cached = jax.jit(value_and_gradient)
    for c in (2.0, 3.0):
        found = cached(stage(make(c), X)[0])
        for a, b in zip(found, jax.jit(lambda c=c: value_and_gradient(make(c)))(), strict=True):
            np.testing.assert_allclose(a, b)


@pytest.mark.parametrize("make", HOISTED.values(), ids=HOISTED)
def test_new_floating_data_make_no_new_program(make):
    assert stage(make(2.0), X)[0].program == stage(make(3.0), X)[0].program


def test_a_large_array_stays_out_of_the_program():
    data = np.arange(1e4)
    staged, shape = stage(lambda x: x[0] * data, X)
    assert shape.shape == data.shape
    assert [np.shape(leaf) for leaf in jax.tree.leaves(staged)] == [data.shape]
