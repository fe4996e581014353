"""Equinox and Flax NNX modules as the variable, in float32."""

from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from jaxprox import prox, solve
from tests import nnx
from tests.driver.support import compilations, ended, regression

pytestmark = [pytest.mark.lenient, pytest.mark.versions]

X, Y = regression(n=6, dtype=np.float32)
Y = Y + 2
ALPHA = 0.2


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def error(model):
    return jnp.mean((jax.vmap(model)(X)[:, 0] - Y) ** 2) / 2


def lasso(alpha=ALPHA, intercept=True):
    fit = Lasso(alpha, fit_intercept=intercept, tol=1e-12).fit(X.astype(float), Y.astype(float))
    assert 0 < np.count_nonzero(fit.coef_) < 6
    return fit.coef_, fit.intercept_


class Equinox:
    """A linear model with leaves that are not parameters: an MLP with no hidden layer."""

    def __init__(self, bias=True, seed=0):
        self.model = eqx.nn.MLP(6, 1, 4, 0, use_final_bias=bias, key=jax.random.key(seed))
        self.x0, self.rest = eqx.partition(self.model, eqx.is_inexact_array)

    def f(self, x):
        return error(eqx.combine(x, self.rest))

    def read(self, x):
        return x.layers[0].weight[0], x.layers[0].bias


class Module:
    """An NNX module, itself the variable."""

    def __init__(self, bias=True, seed=0):
        self.x0 = nnx.Linear(6, 1, use_bias=bias, rngs=nnx.Rngs(seed))

    def f(self, x):
        return error(x)

    def read(self, x):
        return x.kernel[:, 0], None if x.bias is None else x.bias[...]


class State:
    """The parameters of an NNX module that holds a key and a counter too."""

    def __init__(self, bias=True, seed=0):
        rngs = nnx.Rngs(seed)
        dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
        self.model = nnx.Sequential(nnx.Linear(6, 1, use_bias=bias, rngs=rngs), dropout)
        self.graph, self.x0, self.rest = nnx.split(self.model, nnx.Param, ...)

    def f(self, x):
        return error(nnx.merge(self.graph, x, self.rest))

    def read(self, x):
        layer = x["layers"][0]
        return layer["kernel"][:, 0], layer["bias"][...] if "bias" in layer else None


KINDS = pytest.mark.parametrize("kind", [Equinox, Module, State])


def by_rank(tree, matrix, other):
    return jax.tree.map(lambda leaf: matrix if np.ndim(leaf) == 2 else other, tree)


def assert_lasso(case, h, intercept=True):
    sol = solve(case.f, h, case.x0)
    assert ended(sol) == "CONVERGED"
    chex.assert_trees_all_equal_shapes_and_dtypes(sol.x, case.x0)
    (w, b), (coefficients, offset) = case.read(sol.x), lasso(intercept=intercept)
    assert w.dtype == np.float32
    assert_allclose(w, coefficients, atol=1e-4)
    assert np.array_equal(w == 0, coefficients == 0)
    assert_allclose(b if intercept else 0, offset, atol=1e-4)
    return sol


@pytest.mark.medium
@pytest.mark.quick(1)
@KINDS
def test_one_term_for_a_module_without_a_bias(kind):
    assert_lasso(kind(bias=False), prox.L1(ALPHA), intercept=False)


@pytest.mark.quick(1)
@KINDS
def test_a_term_for_each_leaf(kind):
    case = kind()
    h = by_rank(case.x0, prox.L1(ALPHA), None)
    sol = assert_lasso(case, h)
    assert_allclose(sol.value, case.f(sol.x) + ALPHA * np.abs(case.read(sol.x)[0]).sum(), rtol=1e-5)
    with compilations() as seen:
        solve(case.f, h, sol.x)
    assert not seen


@pytest.mark.medium
@pytest.mark.quick(1)
@KINDS
def test_a_weight_for_each_leaf(kind):
    case = kind()
    assert_lasso(case, prox.L1(by_rank(case.x0, ALPHA, 0.0)))


def _terms_of_equinox(case):
    free = jax.tree.map(lambda _: None, case.x0)
    weights = eqx.tree_at(lambda m: m.layers[0].bias, jax.tree.map(jnp.ones_like, case.x0), 0.0)
    return [
        eqx.tree_at(lambda m: m.layers[0].weight, free, prox.L1(1.0), is_leaf=lambda leaf: leaf is None),
        eqx.tree_at(lambda m: (m.layers[0].weight, m.layers[0].bias), case.x0, (prox.L1(1.0), None)),
        by_rank(case.model, prox.L1(1.0), prox.L1(0.0)),  # with terms for the activations too
        by_rank(eqx.filter(Equinox(seed=1).model, eqx.is_array), prox.L1(1.0), None),
        prox.L1(weights),
        prox.L1(by_rank(case.model, 1.0, 0.0)),
    ]


def _terms_of_module(case):
    other = nnx.Linear(6, 1, kernel_init=nnx.initializers.normal(), rngs=nnx.Rngs(1))
    return [by_rank(other, prox.L1(1.0), None), prox.L1(by_rank(other, np.ones((6, 1)), 0))]


def _terms_of_state(case):
    params = nnx.state(case.model, nnx.Param)
    return [
        by_rank(params, prox.L1(1.0), None),
        nnx.map_state(lambda path, _: prox.L1(1.0) if path[-1] == "kernel" else None, params),
        {"layers": {0: {"kernel": prox.L1(1.0), "bias": None}}},
        prox.L1({"layers": {0: {"kernel": 1.0, "bias": 0.0}}}),
        prox.L1(nnx.map_state(lambda path, _: float(path[-1] == "kernel"), params)),
    ]


@pytest.mark.parametrize(
    ("kind", "terms"), [(Equinox, _terms_of_equinox), (Module, _terms_of_module), (State, _terms_of_state)]
)
def test_every_way_to_build_the_tree_gives_the_same_term(kind, terms):
    case = kind()
    v = jax.tree.map(lambda leaf: jnp.full_like(leaf, 3.0), case.x0)
    for h in map(prox.Separable, terms(case)):
        w, b = case.read(h.prox(v, 0.5))
        assert (w.tolist(), b.tolist(), h(v)) == ([2.5] * 6, [3.0], 18.0)


@pytest.mark.slow
@KINDS
def test_the_gradient_through_a_solve(kind):
    """On the support, the coefficients fall with the weight at the rate G⁻¹·sign(w), for the covariance G."""
    case, (w, _) = kind(), lasso()

    def total(alpha):
        return case.read(solve(case.f, by_rank(case.x0, prox.L1(alpha), None), case.x0).x)[0].sum()

    covariance = np.cov(X[:, w != 0].T.astype(float), bias=True)
    assert_allclose(jax.grad(total)(ALPHA), -np.linalg.solve(covariance, np.sign(w[w != 0])).sum(), rtol=1e-3)


class Iterate(NamedTuple):
    x: Any
    residual: float


class Gradient:
    def init(self, problem, x0):
        return Iterate(x0, 0.0)

    def step(self, problem, state):
        moved = jax.tree.map(lambda x, g: x - 0.1 * g, state.x, problem.gradient(state.x))
        return Iterate(problem.h.prox(moved, 0.1), 0.0)


@pytest.mark.slow
def test_your_own_method_takes_a_module():
    case = Module()
    sol = solve(case.f, by_rank(case.x0, prox.L1(ALPHA), None), case.x0, method=Gradient())
    assert_allclose(np.hstack(case.read(sol.x)), np.hstack(lasso()), atol=1e-4)


@pytest.mark.slow
def test_a_deep_module_with_terms_of_every_kind():
    model = eqx.nn.MLP(3, 2, 4, 1, use_bias=False, key=jax.random.key(0))
    params = eqx.filter(model, eqx.is_array)
    target = jax.tree.map(lambda leaf: 10 * leaf, params)
    h = eqx.tree_at(lambda m: m.layers, params, (prox.L2Ball(1.0), prox.NonNegative()))

    def f(x):
        return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), x, target)))

    first, second = solve(f, h, params).x.layers
    assert first.bias is None
    assert_allclose(
        first.weight, target.layers[0].weight / np.linalg.norm(target.layers[0].weight), atol=1e-5
    )
    assert_allclose(second.weight, np.maximum(target.layers[1].weight, 0), atol=1e-4)
    assert_allclose(second.bias, np.maximum(target.layers[1].bias, 0), atol=1e-4)


class Holder(eqx.Module):
    weight: jax.Array
    extra: object


def _holding(extra):
    return Holder(jnp.ones(2), extra)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (lambda: Equinox().model, r"`x0` at \.activation is a function.*eqx\.partition"),
        (lambda: {"net": _holding(jnp.arange(2))}, r"at \['net'\]\.extra is an array of dtype int32.*eqx\."),
        (lambda: _holding(jax.random.key(0)), r"at \.extra is a PRNG key.*eqx\.partition"),
        (lambda: _holding(jax.random.PRNGKey(0)), r"at \.extra is an array of dtype uint32"),
        (lambda: _holding(eqx.nn.Dropout()), r"at \.extra\.p is a Python float.*array of floats"),
        (lambda: _holding("same"), r"at \.extra is a Python str"),
        (lambda: State().model, r"`x0` at .*layers.*count.* of dtype uint32.*nnx\.split"),
        (lambda: nnx.state(State().model), r"`x0` at .*layers.*count.*nnx\.split"),
        (lambda: nnx.state(State().model, nnx.Param, nnx.RngKey)[1], r"key.* is a PRNG key.*nnx\.split"),
    ],
)
def test_a_leaf_that_is_no_parameter_is_named(x0, message):
    with pytest.raises(TypeError, match=message):
        solve(error, prox.L1(1.0), x0())


def test_a_tree_of_terms_that_is_wrong_is_named():
    case = Equinox()
    with pytest.raises(TypeError, match=r"`h` at \.layers\[0\]\.bias must be a term.*Put None"):
        solve(case.f, eqx.tree_at(lambda m: m.layers[0].weight, case.x0, prox.L1(1.0)), case.x0)
    case = State()
    with pytest.raises(ValueError, match=r"`h` at \['layers'\]\[0\] has.*\['weight'\].*\['kernel'\]"):
        solve(case.f, {"layers": {0: {"weight": prox.L1(1.0), "bias": None}}}, case.x0)
