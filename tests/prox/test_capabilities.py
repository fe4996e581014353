"""Diagonal metrics and working sets, checked against their definitions in terms of the plain prox."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import prox
from tests.prox.catalogue import CATALOGUE, LABELS
from tests.prox.entry import THETA
from tests.prox.probe import STEP, points

SMALL = 1e-8


def metric_law(term, v, diagonal):
    """x is the prox in the metric D if D(v − x)/step is a subgradient at x, which a short step tests."""
    fitted = term.fit_metric(diagonal)
    x = term.apply_prox(v, STEP / fitted)
    return [(term.prox(x + 0.01 * fitted * (v - x) / STEP, 0.01), x), (term.fit_metric(fitted), fitted)]


def working_set_laws(term, v, gradient):
    """The gradient mapping tends to the least subgradient, and `restrict` holds the other rows at zero."""
    x = term.prox(v, STEP)
    mapping = (x - term.prox(x - SMALL * gradient, SMALL)) / SMALL
    rows = jnp.arange(len(v))[::-2]
    part, embedded = term.restrict(rows, v), jnp.zeros_like(v).at[rows].set(v[rows])
    z = part.apply_prox(v[rows], jnp.asarray(STEP))
    return [
        (term.least_subgradient(x, gradient), mapping),
        (z, term.prox(embedded, STEP)[rows]),
        (part.value(z), term.value(jnp.zeros_like(v).at[rows].set(z))),
    ]


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("entry", CATALOGUE, ids=lambda entry: entry.name)
def test_declared_capabilities_hold(entry):
    v, rng = points(entry), np.random.default_rng(2)
    term = entry.make(THETA).bind(v[0])
    has_metric = jax.eval_shape(term.fit_metric, v[0]) is not None
    assert has_metric or not term.is_sparse(v[0])
    if not has_metric:
        return

    @jax.jit
    def laws(term, v, diagonal, gradient):
        return metric_law(term, v, diagonal), working_set_laws(term, v, gradient) if term.is_sparse(v) else []

    for point in v:
        metric, working = laws(
            term, point, rng.uniform(0.5, 4, entry.shape), 2 * rng.normal(size=entry.shape)
        )
        for pairs, tolerance in ((metric, 1e-10), (working, 1e-5)):
            for result, expected in pairs:
                assert_allclose(result, expected, atol=tolerance)


def test_which_terms_declare_them():
    l1, rows, vector, matrix = prox.L1(1.0), prox.GroupL1(1.0, axis=1), np.ones(6), np.ones((3, 2))
    sparse = [
        l1,
        prox.ElasticNet(1, 1),
        prox.MCP(1, 3),
        prox.SCAD(1, 3, nonnegative=True),
        prox.NonNegative(),
    ]
    sparse += [2 * l1, l1 + prox.SquaredL2(1), l1 + prox.NonNegative(), l1 + prox.GroupL1(1, LABELS)]
    assert all(term.is_sparse(vector) for term in [*sparse, prox.SparseGroupL1(1, 1, LABELS)])
    assert all(term.is_sparse(matrix) for term in (l1, rows, l1 + rows))
    assert not any(
        term.is_sparse(matrix) for term in (prox.GroupL1(1, axis=0), prox.GroupL1(1), prox.Simplex())
    )
    assert not l1.is_sparse({"w": vector}) and not l1.is_sparse(np.ones(()))
    scalable = [prox.SquaredL2(1), prox.Box(0, 1), prox.Huber(1), prox.Hinge(), prox.LogBarrier(), prox.L0(1)]
    assert all(term.fit_metric(vector) is vector for term in [*scalable, prox.Simplex(), prox.L1Ball(1)])


def test_a_group_shares_its_highest_score():
    score, groups = jnp.array([1.0, 2.0, 5.0, 0.0, 3.0, 4.0]), prox.GroupL1(1.0, LABELS)
    for term in (groups, 2 * groups, prox.L1(1.0) + groups, groups + prox.SquaredL2(1.0)):
        assert_array_equal(term.pool(score), [5, 3, 5, 0, 3, 5])
    assert_array_equal(prox.L1(1.0).pool(score), score)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (prox.L1([1.0, np.inf, 0.0]), [3j + 0.6 + 0.8j, 0, 3 + 4j]),
        (prox.GroupL1([1.0, np.inf, 1.0], [0, 1, 2]), [3j + 0.6 + 0.8j, 0, 2.4 + 3.2j]),
    ],
)
def test_least_subgradient_with_complex_values_and_extreme_weights(term, expected):
    x, gradient = jnp.array([3 + 4j, 0, 0]), jnp.array([3j, 7, 3 + 4j])
    assert_allclose(jax.jit(term.bind(x).least_subgradient)(x, gradient), expected)


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda term: 2.0 * term,
        lambda term: term + prox.NonNegative(),
        lambda term: prox.Translated(term, 1.0),
        lambda term: prox.PlusLinear(term, 1.0),
        lambda term: prox.Separable((term, None)),
    ],
)
def test_a_term_that_is_built_on_another_is_separable_if_that_is(wrapped):
    """Otherwise Newton's method would charge every row with the rounding error of the largest."""
    assert wrapped(prox.L1(1.0)).separable and not wrapped(prox.L2(1.0)).separable
