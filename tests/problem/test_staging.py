"""Two traces are the same program just when they compute the same from their constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxprox.tracing.staging import stage

pytestmark = pytest.mark.versions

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


def scaling(c):
    data = np.array([c, 1.0])
    return jax.jit(lambda x: x * data)


def grown(c, x):
    return lax.while_loop(lambda v: scaling(1 / c)(v)[0] < 9 * x[1], lambda v: scaling(c)(v) + x, x)


HOISTED = {
    "scalar": lambda c: lambda x: c * x,
    "array": lambda c: lambda x: x - np.array([c, 1.0]),
    "inside a library function": lambda c: lambda x: jax.nn.softplus(c * x) + jax.nn.relu(x - c),
    "array in a jit": scaling,
    "jit in a jit": lambda c: jax.jit(lambda x: scaling(c)(x) + scaling(c + 1)(x**2)),
    "jit in a scan": lambda c: lambda x: lax.scan(lambda v, w: (scaling(c)(v) + w * x, None), x, X)[0],
    "jit in each branch": lambda c: (
        lambda x: lax.switch(jnp.argmax(x), [scaling(-c), scaling(c), jnp.sin], x)
    ),
    "jit in a checkpoint": lambda c: jax.checkpoint(lambda x: jnp.sin(scaling(c)(x))),
    "jit in a while loop": lambda c: lambda x: x * grown(c, lax.stop_gradient(x)),
}
COMPILED_IN = {
    "exponent": lambda c: lambda x: x**c,
    "integer": lambda c: lambda x: x * int(c),
    "index": lambda c: lambda x: x[int(c) - 2],
    "operation": lambda c: jnp.sin if c == 2 else jnp.cos,
    "order of operands": lambda c: lambda x: x - x**2 if c == 2 else x**2 - x,
    "scalar in a loop": lambda c: lambda x: lax.fori_loop(0, 3, lambda _, v: c * v, x),
    "scalar in a branch": lambda c: lambda x: lax.cond(x[0] > 0, lambda: c * x, lambda: x),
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


@pytest.mark.quick(1)
@pytest.mark.parametrize("make", (HOISTED | COMPILED_IN).values(), ids=HOISTED | COMPILED_IN)
def test_a_program_keeps_no_tracer(make):
    def scaled(weight):
        return stage(lambda x: weight * make(2.0)(x), X)[0](X)

    with jax.checking_leaks():
        found = jax.jit(scaled)(3.0)
    np.testing.assert_allclose(found, 3 * make(2.0)(jnp.asarray(X)))


@pytest.mark.parametrize("place", [float, np.float32, jnp.asarray, lambda c: np.full(2, c)])
def test_a_rule_is_read_when_it_is_staged(place):
    """JAX itself would call the rule only when it first needs a derivative."""
    slopes = [place(2.0)]
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], jnp.asarray(slopes[0], float) * dx[0]))
    first = stage(function, X)[0]
    slopes[0] += 1
    second = stage(function, X)[0]
    np.testing.assert_array_equal([value_and_gradient(f)[1] for f in (first, second)], [[2, 2], [3, 3]])


def test_a_rule_may_fail_if_nobody_needs_it():
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda x, dx: 1 / 0)
    staged = stage(function, X)[0]
    np.testing.assert_allclose(staged(X), np.sin(X))
    with pytest.raises(ZeroDivisionError):
        value_and_gradient(staged)


def test_rules_for_vmap_tell_programs_apart():
    def make(c):
        function = jax.custom_batching.custom_vmap(lambda x: x)
        function.def_vmap(lambda size, batched, x: (c * x, True))
        return stage(function, X)[0]

    cached = jax.jit(lambda function: jax.vmap(function)(X[None])[0])
    np.testing.assert_array_equal([cached(make(c)) for c in (2.0, 3.0)], [2 * X, 3 * X])


@pytest.mark.parametrize("part", ["program.lift", "constants._with_more_operands", "comparison.source_of"])
def test_a_program_that_is_not_understood_is_still_right(part, monkeypatch):
    def changed(*_):
        raise AttributeError("as if JAX had changed")

    def make(c):
        return stage(lambda x: with_rule(c)(scaling(c)(x)), X)[0]

    monkeypatch.setattr(f"jaxprox.tracing.jaxprs.{part}", changed)
    cached = jax.jit(value_and_gradient)
    np.testing.assert_allclose([cached(make(c))[1] for c in (2.0, 3.0)], [[4, 2], [9, 3]])
