"""Custom derivative rules are part of a program, at every order."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxprox
from jaxprox.tracing.staging import stage

pytestmark = pytest.mark.versions

X = np.array([0.5, 2.0])
SLOPES = (1.0, -1.0, 0.5)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def reverse(x, c):
    return x


reverse.defvjp(lambda x, c: (x, None), lambda c, _, g: (c * g,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def forward(x, c):
    return x


forward.defjvp(lambda c, x, dx: (forward(x[0], c), c * dx[0]))


def closure(x, c):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (c * g,))
    return function(x)


def saved(x, c):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, jnp.asarray(c)), lambda slope, g: (slope * g,))
    return function(x)


def symbolic(x, c):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], c * dx[0]), symbolic_zeros=True)
    return function(x)


SETTINGS = {}
from_settings = jax.custom_vjp(lambda x: x)
from_settings.defvjp(lambda x: (x, None), lambda _, g: (SETTINGS["slope"] * g,))


def setting(x, c):
    SETTINGS["slope"] = c
    return from_settings(x)


IDENTITIES = {
    "static, reverse": reverse,
    "static, forward": forward,
    "closure": closure,
    "saved value": saved,
    "symbolic zeros": symbolic,
    "global": setting,
    "custom_gradient": lambda x, c: jax.custom_gradient(lambda x: (x, lambda g: c * g))(x),
    "array": lambda x, c: closure(x, jnp.asarray(c)),
    "in a jit": jax.jit(reverse, static_argnums=1),
    "in a loop": lambda x, c: lax.fori_loop(0, 1, lambda _, v: reverse(v, c), x),
    "in a branch": lambda x, c: lax.cond(jnp.sum(x) > 0, lambda: reverse(x, c), lambda: x),
    "in a checkpoint": jax.checkpoint(reverse, static_argnums=1),
    "in a vmap": lambda x, c: jax.vmap(lambda v: reverse(v, c))(x[None])[0],
    "beside another": lambda x, c: reverse(reverse(x, 1.0), c),
}
"""Each returns x, and has the derivative c."""


def derivative(function, order):
    """Of an entrywise function."""
    return function if not order else jax.grad(lambda x: jnp.sum(derivative(function, order - 1)(x)))


@pytest.mark.parametrize("identity", IDENTITIES.values(), ids=IDENTITIES)
def test_a_cached_program_has_its_own_rule_at_each_place(identity):
    """The rule acts on data alone, so the gradient in x does not show it."""

    @jax.jit
    def slope(f, theta):
        return jax.grad(lambda theta: f(X, theta))(theta)

    for c in SLOPES:
        f = stage(lambda x, theta, c=c: x @ identity(theta, c), X, X)[0]
        assert_allclose(slope(f, X), c * X)


def with_derivative(order, c, first):
    """x³/6, whose derivative of this order is c times the true one."""
    if order == 1:
        return lambda x: first(x, c) ** 3 / 6
    lower = (lambda x: first(x, c) ** 2 / 2) if order == 2 else jax.custom_jvp(lambda x: x**2 / 2)
    if order == 3:
        lower.defjvp(lambda x, dx: (lower(x[0]), first(x[0], c) * dx[0]))
    function = jax.custom_vjp(lambda x: x**3 / 6)
    function.defvjp(lambda x: (function(x), x), lambda x, g: (lower(x) * g,))
    return function


@pytest.mark.parametrize("first", [reverse, forward, closure])
@pytest.mark.parametrize(("order", "true"), [(1, X**2 / 2), (2, X), (3, np.ones(2))])
def test_rules_may_differ_at_one_order_alone(order, true, first):
    cached = jax.jit(lambda function: derivative(function, order)(X))
    for c in SLOPES:
        assert_allclose(cached(stage(with_derivative(order, c, first), X)[0]), c * true)


def test_rules_without_end_may_differ_at_any_order():
    @functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
    def exp(x, order, c):
        return jnp.exp(x) * (c if order == 8 else 1.0)

    exp.defjvp(lambda order, c, x, dx: (exp(x[0], order, c), exp(x[0], order + 1, c) * dx[0]))
    first, second = (stage(lambda x, c=c: exp(x, 0, c), X)[0] for c in (2.0, 3.0))
    assert first.program != second.program
    assert_allclose(derivative(second, 2)(X), np.exp(X))


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("identity", [reverse, forward, closure])
def test_the_derivative_of_a_solution_follows_the_rule(identity):
    def solution(theta, c):
        return jaxprox.solve(lambda x: (x - identity(theta, c)) ** 2 / 2, x0=0.0).x

    assert_allclose([jax.grad(solution)(2.0, c) for c in SLOPES], SLOPES)


@pytest.mark.x64
@pytest.mark.slow
def test_the_derivative_of_a_solution_follows_a_rule_of_second_order():
    def solution(theta, c):
        return jaxprox.solve(lambda x: with_derivative(2, c, forward)(x) - theta * x, x0=1.0).x

    assert_allclose([jax.grad(solution)(2.0, c) for c in (1.0, 0.5)], [0.5, 1.0], rtol=1e-7)


COMMON = {
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "softplus": jax.nn.softplus,
    "log_sigmoid": jax.nn.log_sigmoid,
    "softmax": jax.nn.softmax,
    "logsumexp": jax.nn.logsumexp,
    "logaddexp": lambda x: jnp.logaddexp(x, 0.0),
    "xlogy": lambda x: jax.scipy.special.xlogy(x, x),
    "logit": lambda x: jax.scipy.special.logit(x / 9),
    "log_ndtr": jax.scipy.special.log_ndtr,
    "i0": jnp.i0,
    "sinc": jnp.sinc,
    "slogdet": lambda x: jnp.linalg.slogdet(jnp.diag(x))[1],
    "solve": lambda x: jnp.linalg.solve(jnp.diag(x), X),
    "relu in a vmap": jax.vmap(jax.nn.relu),
    "relu in a scan": lambda x: lax.scan(lambda v, _: (jax.nn.relu(v), None), x, length=2)[0],
    "static, reverse": lambda x: reverse(x, 0.5),
    "static, forward": lambda x: forward(x, 0.5),
    "closure": lambda x: closure(x, 0.5),
    "binary cross entropy": lambda x: optax.sigmoid_binary_cross_entropy(x, X / 2),
    "cross entropy": lambda x: optax.softmax_cross_entropy(x, X / 2.5),
    "safe cross entropy": lambda x: optax.losses.safe_softmax_cross_entropy(x, X / 2.5),
    "integer labels": lambda x: optax.softmax_cross_entropy_with_integer_labels(x[None], np.array([1])),
    "huber": lambda x: optax.huber_loss(x, X / 3),
    "log_cosh": optax.log_cosh,
}


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.lenient
@pytest.mark.parametrize("function", COMMON.values(), ids=COMMON)
def test_the_same_rules_make_the_same_program(function):
    first, second = (stage(lambda x, c=c: function(c * x), X)[0] for c in (2.0, 1.5))
    assert first.program == second.program
    found, true = (
        jax.jit(lambda x, f=f: [derivative(f, order)(x) for order in (1, 2)])(X)
        for f in (second, lambda x: function(1.5 * x))
    )
    assert_allclose(found, true, atol=1e-12)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_one_rule_mapped_along_two_axes_is_two_rules(mode):
    if mode == "forward":
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], dx[0][::-1]))
    else:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (x, None), lambda _, g: (g[::-1],))
    weights = np.array([[1.0, 2.0], [4.0, 8.0]])

    def both(x):
        return weights * (jax.vmap(function, 0, 0)(x) + jax.vmap(function, 1, 1)(x))

    assert_allclose(derivative(stage(both, weights)[0], 1)(weights), weights[::-1] + weights[:, ::-1])
