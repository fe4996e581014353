"""Known values, extreme parameters, and input as people pass it."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import prox
from jaxprox.inputs.node import is_valid
from tests.prox.catalogue import THETA, mcp, scad, search

INF = np.inf


@jax.jit
def run(term, v, step=1.0):
    return term.prox(v, step)


@pytest.mark.parametrize(
    ("term", "v", "expected"),
    [
        (prox.L1(1), [3 + 4j], [2.4 + 3.2j]),
        (prox.L1([1, 0]), [3, 0.5], [2, 0.5]),
        (prox.Huber(1), [1.5], [0.75]),
        (prox.L2([0, INF, 2]), [3, 4, 5], [3, 0, 3]),
        (prox.MCP([0, INF], 3), [3, 4], [3, 0]),
        (prox.SCAD([0, INF], 3), [3, 4], [3, 0]),
        (prox.Box([0, -INF], np.array([1, 2])), [3, -4], [1, -4]),
        (prox.Hinge(labels=[True, False]), [0.5, 0.5], [1, -0.5]),
        (prox.GroupL1([0, 1], groups=[9, 2, 9]), [3, 0.5, 4], [2.4, 0.5, 3.2]),
        (prox.GroupL1(1, axis=(0, 2)), [[[3], [0]], [[4], [0.5]]], [[[2.4], [0]], [[3.2], [0]]]),
        (prox.KSparse(2), [1, -2, 1, 1], [1, -2, 0, 0]),
        (prox.KSparse(0), [1, -2, 1, 1], [0, 0, 0, 0]),
        (prox.KSparse(9), [1, -2, 1, 0], [1, -2, 1, 0]),
        (prox.Simplex(), [5.0], [1.0]),
        (prox.Simplex(), [-INF, 0.2, 0.2], [0, 0.5, 0.5]),
    ],
    ids=lambda item: type(item).__name__,
)
def test_known_values_in_the_precision_of_v(term, v, expected):
    v = np.asarray(v, np.complex64 if np.iscomplexobj(v) else np.float32)
    x = run(term, v)
    assert x.dtype == v.dtype
    assert_allclose(x, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (prox.Box(0, 1), [1, 1, 0]),
        (prox.Box({"w": [0, -2], "b": 0}, 4), [4, 3, -2]),
        (prox.L1({"w": np.array([1, 2]), "b": 0}), [5, 2, -2]),
        (prox.GroupL1(1), [4, 2.4, -3.2]),
        (prox.GroupL1({"w": 1, "b": 2}), [3, 2.4, -3.2]),
        (prox.GroupL1([1, 0], {"w": [0, 0], "b": 1}), [5, 2.4, -3.2]),
        (prox.Separable({"w": prox.NonNegative(), "b": None}), [5, 3, 0]),
    ],
    ids=lambda item: type(item).__name__,
)
def test_pytrees_of_variables_and_parameters(term, expected):
    x = run(term, {"w": np.array([3, -4]), "b": 5})
    assert_allclose([x["b"], *x["w"]], expected)


@pytest.mark.x64
def test_real_and_complex_leaves_keep_their_dtypes():
    x = run(prox.L1Ball(4.0), (np.array([3 + 4j]), np.array([-3.0])))
    assert [leaf.dtype for leaf in x] == [np.complex128, np.float64]
    assert_allclose([x[0][0], x[1][0]], [1.8 + 2.4j, -1])


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (prox.GroupL1(1.0, axis=1), 0),
        (prox.GroupL1(0.0, axis=1), 1),
        (prox.L2Ball(1.0), 1),
        (prox.L2Ball(0.0), 0),
        (prox.L1Ball(1.0), 1),
        (prox.L1Ball(0.0), 0),
        (prox.Simplex(0.0), 0),
        (prox.L1(0.0), 1),
        (prox.LInf(0.0), 1),
        (prox.MCP(0.0, 3.0), 1),
        (prox.MCP(INF, 3.0), 0),
        (prox.Huber(1.0), 0.5),
        (prox.Box(0.0, 0.0), 0),
    ],
    ids=repr,
)
def test_jacobian_at_zero(term, slope):
    assert_array_equal(jacobian(term, np.zeros((2, 2))).reshape(4, 4), slope * np.eye(4))


jacobian = jax.jit(jax.jacrev(run, 1))


def test_a_zero_row_does_not_spoil_the_derivative_in_the_weight():
    v = np.array([[3.0, 4.0], [0.0, 0.0]])
    assert_allclose(jax.jit(jax.grad(lambda w: prox.GroupL1(w, axis=1).prox(v).sum()))(1.0), -1.4)


@pytest.mark.parametrize(
    ("term", "cost"), [(prox.MCP(THETA, 2 + THETA), mcp), (prox.SCAD(THETA, 2.5 + THETA), scad)]
)
def test_concave_penalties_give_the_global_minimiser_for_long_steps(term, cost):
    v = np.linspace(-5, 5, 200)
    for step in (0.1, 2.0, 2.3, 2.8, 3.5, 4.3, 10.0):
        assert_allclose(run(term, v, step), search(lambda size: cost(size, THETA), v, step), atol=1e-6)


def by_sorting(v, total):
    v = v.astype(np.longdouble) - v.max()
    levels = (np.cumsum(np.sort(v)[::-1]) - total) / np.arange(1, v.size + 1)
    return np.maximum(v - levels.max(), 0).astype(float)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_simplex_and_l1_ball_are_accurate_at_any_scale(dtype):
    noise = np.random.default_rng(0).normal(size=20_000)
    spike = np.arange(noise.size) < 2
    cases = [
        noise,
        1e8 * noise,
        noise + 1e8,
        noise - 1e8,
        1e-8 * noise,
        1e-4 * np.abs(noise),
        np.round(noise),
    ]
    cases += [0.3 + 0.5 * spike + 1e-7 * noise, np.exp(5 * noise), 1 + 1e-6 * noise]
    value, tolerance = jax.jit(lambda term, x: term(x)), 10 * np.finfo(dtype).eps
    for v in (case.astype(dtype) for case in cases):
        pairs = [(prox.Simplex(), by_sorting(v, 1))]
        pairs += [(prox.L1Ball(1), np.sign(v) * by_sorting(abs(v), 1) if abs(v).sum() > 1 else v)]
        for term, expected in pairs:
            x = run(term, v)
            assert_allclose(x, expected, atol=tolerance * abs(expected).max())
            assert value(term, x) == 0


def test_simplex_in_a_metric_that_spans_twelve_orders():
    rng = np.random.default_rng(0)
    project = jax.jit(lambda v, steps: prox.Simplex().apply_prox(v, steps))
    for _ in range(20):
        v, steps = rng.normal(size=50).astype(np.float32), (10 ** rng.uniform(-6, 6, 50)).astype(np.float32)
        wide = v.astype(float), steps.astype(float)
        level = scipy.optimize.brentq(
            lambda t, v, s: np.maximum(v - t * s, 0).sum() - 1, -1e7, 1e7, wide, xtol=1e-30, maxiter=500
        )
        assert_allclose(project(v, steps), np.maximum(wide[0] - level * wide[1], 0), atol=2e-6)


@pytest.mark.parametrize("size", [1e-25, 1e8, 1e30])
def test_norms_survive_float32_overflow_and_underflow(size):
    assert_allclose(
        run(prox.L2Ball(size * 1e-8), np.float32([3, 4]) * np.float32(size)),
        [0.6e-8 * size, 0.8e-8 * size],
        rtol=1e-6,
    )


@pytest.mark.x64
def test_k_sparse_agrees_with_sorting():
    v = np.round(np.random.default_rng(0).normal(size=300), 1)
    for k in (1, 17, 150, 299):
        assert_array_equal(
            run(prox.KSparse(k), v), np.where(np.argsort(np.argsort(-abs(v), stable=True)) < k, v, 0)
        )


@pytest.mark.parametrize(
    "term",
    [
        prox.L1(1, nonnegative=True),
        prox.Box(0, 1),
        prox.Simplex(),
        prox.L1Ball(1),
        prox.L2([1, 2, 3]),
        prox.KSparse(1),
    ],
    ids=repr,
)
def test_nan_is_passed_on(term):
    assert np.isnan(run(term, np.array([1, np.nan, 2]))).any()


def test_modulus_is_the_least_finite_weight():
    assert prox.SquaredL2({"a": np.array([INF, 3.0]), "b": 2}).convexity == 2
    assert prox.ElasticNet(1, INF).convexity == 0
    assert (prox.MCP(1, 4).convexity, prox.SCAD(1, 3).convexity) == (-0.25, -0.5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: prox.L1(-1), ValueError, "`weight` must be zero or positive; got -1"),
        (lambda: prox.L1(np.nan), ValueError, "`weight`"),
        (lambda: prox.L1(1j), TypeError, "`weight` must be real"),
        (lambda: prox.L1(np.ones((3, 1))), ValueError, r"`weight` has shape \(3, 1\)"),
        (lambda: prox.L1(1, nonnegative="yes"), TypeError, "`nonnegative`"),
        (lambda: prox.SCAD(1, 1), ValueError, "`a` must be"),
        (lambda: prox.L2Ball([1, 2, 3]), ValueError, "`radius` must be a scalar"),
        (lambda: prox.Box(1, 0), ValueError, "`lower` must be at most `upper`; got 1 and 0."),
        (lambda: prox.Box([0, 2, 0], np.ones(3)), ValueError, "`lower` must be at most `upper`"),
        (lambda: prox.Box(np.zeros(2), np.ones(3)), ValueError, r"`lower` has shape \(2,\)"),
        (lambda: prox.Hinge(labels=[1, 2, 1]), ValueError, "`labels`"),
        (lambda: prox.KSparse(1.5), ValueError, "`k` must be a whole number"),
        (lambda: prox.GroupL1(1, [0, 1]), ValueError, "one label for each entry"),
        (lambda: prox.GroupL1(1, [[0, 1], [2]]), TypeError, "`groups`"),
        (lambda: prox.GroupL1(1, [0.0, 0.5, 1.0]), TypeError, "integer labels"),
        (lambda: prox.GroupL1(1, [0, 0, -1]), ValueError, "the weight 0"),
        (lambda: prox.GroupL1([1, 1, 1], [0, 0, 1]), ValueError, "one number for each group"),
        (lambda: prox.GroupL1(1, axis=1), ValueError, "`axis` is 1"),
        (lambda: prox.GroupL1(1, [0, 0, 1], axis=0), ValueError, "both `groups` and `axis"),
        (lambda: prox.SparseGroupL1(-1, 1), ValueError, "`l1`"),
        (lambda: prox.GroupL2Ball(-1), ValueError, "`radius`"),
    ],
)
def test_bad_input_names_the_argument(make, error, message):
    with pytest.raises(error, match=message):
        make().prox(np.ones(3))


@pytest.mark.parametrize(
    ("make", "good", "bad"),
    [
        (prox.L1, 1.0, -1.0),
        (lambda low: prox.Box(low, np.ones((2, 3), np.float32)), np.zeros(3), np.array([0.0, 2, 0])),
        (prox.KSparse, 2, 2.5),
        (lambda labels: prox.GroupL1([1, 2], labels), np.array([0, 1, 1]), np.array([0, 1, 2])),
        (lambda c: c * prox.L1(1) + prox.NonNegative(), 1.0, -1.0),
    ],
)
def test_a_bad_traced_value_is_invalid(make, good, bad):
    check = jax.jit(lambda value: is_valid(make(value)))
    assert check(good) and not check(bad)


def test_labels_may_be_traced():
    shrink = jax.jit(lambda labels: prox.GroupL1(1.0, labels).prox([3.0, 0.5, 4.0]))
    assert_allclose(shrink(np.array([2, 0, 2])), [2.4, 0, 3.2])
