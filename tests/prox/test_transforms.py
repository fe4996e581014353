"""The prox calculus: what the shared laws do not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

from jaxprox import linops, prox
from jaxprox.inputs.node import is_valid
from tests.prox.catalogue_structured import DESCENDING, NORMAL, ROTATION

LABELS = [0, 0, 1, 1, 1, 2]
V = 2 * np.random.default_rng(0).normal(size=6)


@jax.jit
def prox_and_value(term, v):
    x = term.prox(v)
    return x, term(x)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize(
    "term",
    [
        prox.L1(DESCENDING),
        prox.L1(1, nonnegative=True),
        prox.LInfBall(1),
        prox.L2(1),
        prox.L2Ball(1),
        prox.LInf(1),
        prox.L1Ball(1),
        prox.GroupL1(1, LABELS),
        prox.GroupL2Ball(1, LABELS),
        prox.SquaredL2(DESCENDING),
        prox.Huber(1),
        prox.Simplex(2),
        prox.Box(-np.inf, NORMAL),
        prox.Isotonic(),
        2 * prox.TV1D(0.3),
        2 * prox.L2Ball(1),
        prox.Translated(prox.L2Ball(1), NORMAL),
        prox.PlusLinear(prox.L1(1), NORMAL),
        prox.Precomposed(prox.L1(1), ROTATION),
        prox.AlongAxis(prox.L2(1), 0),
        prox.Conjugate(prox.Hinge()),
    ],
    ids=lambda term: type(term).__name__,
)
def test_conjugates_meet_moreau_and_fenchel_young(term):
    dual = prox.Conjugate(term)
    (x, value), (y, dual_value) = jax.jit(lambda h, g: (prox_and_value(h, V), prox_and_value(g, V)))(
        term, dual
    )
    assert_allclose(x + y, V, atol=1e-12)
    assert dual.has_value
    if term.has_value:
        assert_allclose(value + dual_value, x @ y, atol=1e-12)


def test_conjugates_of_pytrees_of_terms_and_unknown_values():
    x, value = prox_and_value(prox.Conjugate({"w": prox.L1(1), "b": None}), {"w": V, "b": 2.0})
    assert_allclose(x["w"], V.clip(-1, 1))
    assert x["b"] == 0 and value == 0
    assert not prox.Translated(prox.Conjugate(prox.Hinge()), 1).has_value


@pytest.mark.medium
@pytest.mark.parametrize(
    "term",
    [
        prox.Translated(prox.Simplex(), 1e4 * np.linspace(1, 2, 64)),
        prox.Precomposed(prox.NonNegative(), linops.Wavelet((64,), "db4", 2)),
        prox.Precomposed(prox.KSparse(5), linops.Wavelet((64,), "db4", 2)),
    ],
    ids=["shift", "wavelet", "sparse"],
)
def test_an_indicator_forgives_rounding_and_nothing_more(term):
    v = np.random.default_rng(0).normal(size=64).astype(np.float32)
    x, value = prox_and_value(term, v)
    assert value == 0
    assert jax.jit(lambda h, x: h(x))(term, x + np.float32(0.1) * v) == np.inf


@pytest.mark.x64
def test_wavelet_thresholding_matches_pywavelets():
    v = np.random.default_rng(0).normal(size=(16, 16))
    array, slices = pywt.coeffs_to_array(pywt.wavedecn(v, "db2", "periodization", 2))
    kept = pywt.array_to_coeffs(pywt.threshold(array, 1.0, "hard"), slices)
    x, value = prox_and_value(prox.Precomposed(prox.L0(0.5), linops.Wavelet((16, 16), "db2", 2)), v)
    assert_allclose(x, pywt.waverecn(kept, "db2", "periodization"), atol=1e-10)
    assert value == 0.5 * np.sum(abs(array) > 1)


@pytest.mark.medium
@pytest.mark.x64
def test_a_unitary_map_as_a_matrix_or_a_function():
    v, matrix = V + 1j * NORMAL, np.fft.fft(np.eye(6), norm="ortho")
    spectrum = matrix @ v
    expected = matrix.conj().T @ (spectrum * np.maximum(1 - 1 / abs(spectrum), 0))
    for operator in (matrix, linops.FromFunction(lambda x: jnp.fft.fft(x, norm="ortho"), (6,), complex)):
        assert_allclose(prox_and_value(prox.Precomposed(prox.L1(1), operator), v)[0], expected, atol=1e-12)


def test_entrywise_and_infinite_weights_on_a_simplex():
    term = prox.PlusQuadratic(prox.Simplex(), [0.0, 1.0, np.inf], [0.0, 0.0, 0.25])
    x, value = prox_and_value(term, np.array([1.0, 1.0, 5.0]))
    assert_allclose(x, [0.5, 0.25, 0.25])
    assert_allclose(value, 0.25**2 / 2)


@pytest.mark.x64
def test_slices_may_span_several_axes():
    v = np.random.default_rng(0).normal(size=(3, 2, 4))
    x, value = prox_and_value(prox.AlongAxis(prox.Nuclear(1.0), (0, -1)), v)
    left, values, right = np.linalg.svd(v.swapaxes(0, 1), full_matrices=False)
    values = np.maximum(values - 1, 0)
    assert_allclose(x.swapaxes(0, 1), left * values[:, None] @ right, atol=1e-12)
    assert_allclose(value, values.sum())


def test_moduli_follow_the_calculus():
    concave = prox.MCP(1, 4)
    assert prox.Scaled(concave, 2).convexity == -0.5
    assert prox.PlusQuadratic(concave, [1, 2, np.inf]).convexity == 0.75
    closed_over = prox.PlusQuadratic(concave, jnp.ones(3))
    assert jax.jit(lambda: closed_over.convexity)() == 0.75
    assert prox.Conjugate(prox.SquaredL2(4)).convexity == 0.25
    assert prox.Translated(prox.Scaled(prox.L0(1), 0), 1).convexity == -np.inf


def test_a_factor_of_zero_keeps_the_normal_cone():
    term = prox.Scaled(prox.L1(1.0, nonnegative=True), 0.0)
    x, gradient = jnp.array([0.0, 0.0, 1.0]), jnp.array([2.0, -2.0, 2.0])
    assert_allclose(jax.jit(term.bind(x).least_subgradient)(x, gradient), [0, -2, 2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: prox.Scaled(prox.L1(1), -1), "`factor`"),
        (lambda: prox.Scaled(abs, 1), "`term` must be a term"),
        (lambda: prox.PlusQuadratic(prox.L2(1), DESCENDING).prox(V), "is not known exactly"),
        (lambda: prox.PlusLinear(prox.L1(1), 1j).prox(V), "`slope` is complex"),
        (lambda: prox.Translated(prox.L1(1), np.ones((6, 1))).prox(V), "`shift` has shape"),
        (lambda: prox.Precomposed(prox.L1(1), 1.001 * ROTATION), "`operator` must be orthogonal"),
        (lambda: prox.Precomposed(prox.L1(1), ROTATION[:3]), "square"),
        (lambda: prox.Precomposed(prox.L1(1), ROTATION).prox(V[:3]), "takes one array of shape"),
        (lambda: prox.Precomposed(prox.L1(1), 1j * ROTATION).prox(V), "`operator` is complex"),
        (lambda: prox.Conjugate(prox.MCP(1, 3)), "convex"),
        (lambda: prox.Conjugate(prox.L0(1)), "convex"),
        (lambda: prox.AlongAxis(prox.L1(1), 1).prox(V), "`axis` must name"),
        (lambda: prox.AlongAxis(prox.L1(1), 0.5), "`axis` must be an integer"),
    ],
)
def test_wrong_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_traced_matrix_is_checked_at_run_time():
    check = jax.jit(lambda matrix: is_valid(prox.Precomposed(prox.L1(1), matrix)))
    assert check(ROTATION) and not check(2 * ROTATION)
