"""The structured terms on large, degenerate and wrong input. The shared laws cover the ordinary case."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import prox
from jaxprox.inputs.node import is_valid
from jaxprox.tracing import devices

N = 100_000


@jax.jit
def prox_and_value(term, v):
    x = term.prox(v)
    return x, term(x)


def long_signals():
    """Noise, a walk, a sawtooth with ties, and the ramps on which simpler algorithms take quadratic time."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, N)
    noise = rng.normal(size=N)
    return [noise, np.cumsum(noise) / 100, np.arange(N) % 3.0, -t, t**2, np.append(t[1:], -N), 100 + noise]


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("weight", [0.5, 300.0])
def test_long_total_variation_meets_its_optimality_conditions(weight):
    for v in long_signals():
        x = np.asarray(prox_and_value(prox.TV1D(weight), v)[0])
        dual, jumps = np.cumsum(x - v), np.diff(x)
        assert abs(dual[-1]) < 1e-7 and np.abs(dual).max() < weight + 1e-7
        assert_allclose(dual[:-1][abs(jumps) > 1e-12], weight * np.sign(jumps[abs(jumps) > 1e-12]), atol=1e-7)
        single = prox_and_value(prox.TV1D(weight), v.astype(np.float32))[0]
        assert_allclose(single, x, rtol=1e-4, atol=1e-4)


@pytest.mark.medium
@pytest.mark.x64
def test_long_isotonic_and_slope_match_scipy():
    weights = np.linspace(2, 0, N)
    for v in long_signals():
        expected = scipy.optimize.isotonic_regression(v).x
        assert_allclose(prox_and_value(prox.Isotonic(), v)[0], expected, atol=1e-9)
        single, value = prox_and_value(prox.Isotonic(), v.astype(np.float32))
        assert_allclose(single, expected, rtol=1e-4, atol=1e-4)
        assert value == 0
        order = np.argsort(-abs(v))
        sizes = scipy.optimize.isotonic_regression(abs(v)[order] - weights, increasing=False).x.clip(0)
        assert_allclose(
            prox_and_value(prox.Slope(weights), v)[0][order], np.sign(v[order]) * sizes, atol=1e-9
        )


@pytest.mark.medium
def test_one_entry_and_extreme_weights():
    for term, expected in [(prox.TV1D(1.0), 3), (prox.Isotonic(), 3), (prox.Slope([1.0]), 2)]:
        assert prox_and_value(term, np.array([3.0]))[0] == expected
    assert_array_equal(prox_and_value(prox.Slope([np.inf, 0.0]), np.ones(2))[0], 0)
    for term in (prox.TV1D(0.0), prox.Slope(0.0)):
        assert_array_equal(jax.jit(jax.jacfwd(term.prox))(np.zeros(3)), np.eye(3))


def exact_box_projection(v, lower, upper, a, b):
    """In rational arithmetic, by interpolating between kinks. ±1e40 stands for no bound."""
    v, lower, upper, a = (
        np.array([Fraction(float(np.clip(float(item), -1e40, 1e40))) for item in row])
        for row in (v, lower, upper, a)
    )
    point = lambda multiplier: np.minimum(np.maximum(v - multiplier * a, lower), upper)  # noqa: E731
    kinks = sorted({(v[i] - side[i]) / a[i] for side in (lower, upper) for i in range(len(v)) if a[i]})
    excess = [a @ point(kink) - Fraction(float(b)) for kink in kinks]
    k = next((k for k, item in enumerate(excess) if item <= 0), len(kinks) - 1)
    if k == 0 or excess[k] >= 0:
        return point(kinks[k]).astype(float)
    return point(kinks[k] - excess[k] * (kinks[k] - kinks[k - 1]) / (excess[k] - excess[k - 1])).astype(float)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_box_hyperplane_matches_rational_arithmetic(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    for trial in range(120):
        a = rng.choice([-1, 0, 1, 1], 12) * (rng.lognormal(0, 2, 12) if trial % 2 else 1)
        inside = rng.normal(size=12).round(trial % 3)
        lower, upper = (
            inside + s * rng.choice([0, 1, 1, 2, np.inf if trial % 5 else 1], 12) for s in (-1, 1)
        )
        v = rng.normal(size=12).round(trial % 4) * rng.choice([0, 1, 10, 1e4, 1e8])
        v, lower, upper, a, inside = (item.astype(dtype) for item in (v, lower, upper, a, inside))
        b = dtype(a.astype(float) @ inside)
        x, value = prox_and_value(prox.BoxHyperplane(lower, upper, a, b), v)
        assert value == 0
        condition = abs(a).max() / abs(a[a != 0]).min()
        assert_allclose(
            x, exact_box_projection(v, lower, upper, a, b), atol=50 * eps * (abs(v).max() + condition)
        )


@pytest.mark.medium
@pytest.mark.parametrize(
    ("term", "v", "expected"),
    [
        (prox.BoxHyperplane(0, 1, 1, 1.5), [3e8, 1e8, -1e8, 1e8], [1, 0.25, 0, 0.25]),
        (prox.BoxHyperplane(-np.inf, np.inf, 0.3, 0), [1e8, 1e8, 1e8], [0, 0, 0]),
        (prox.BoxHyperplane(0, 0.1, 1, 0.3), [5, -2, 1e8], [0.1, 0.1, 0.1]),
        (prox.BoxHyperplane(0, 1, 0, 0), [5, -2, 0.5], [1, 0, 0.5]),
        (prox.Hyperplane(1, 3), [1e8, 1e8, 1e8], [1, 1, 1]),
        (prox.Hyperplane(0, 0), [1, 2, 3], [1, 2, 3]),
        (prox.Halfspace(0.3, 0), [1e8, 1e8, 1e8], [0, 0, 0]),
        (prox.Halfspace(1, np.inf), [1, 2, 3], [1, 2, 3]),
        (prox.AffineSet([[1e-9, 1e-9], [1e9, -1e9], [0, 0]], [3e-9, 1e9, 0]), [1e8, -3e8], [2, 1]),
        (prox.NuclearBall(1), [[3e8, 0], [0, -1e8]], [[1, 0], [0, 0]]),
    ],
)
def test_far_points_and_degenerate_sets_in_float32(term, v, expected):
    x, value = prox_and_value(term, np.array(v, np.float32))
    assert_allclose(x, expected, atol=1e-6)
    assert value == 0


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("term", [prox.Nuclear(1.0), prox.NuclearBall(2.0), prox.PSDCone()], ids=repr)
def test_spectral_derivatives_at_repeated_and_zero_values(term):
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)  # noqa: E731
    left, right = np.linalg.qr(draw(7, 5))[0], np.linalg.qr(draw(5, 5))[0]
    if isinstance(term, prox.PSDCone):
        v = right * [2, 2, -1, -1, 3] @ right.conj().T
    else:
        v = left * [2, 2, 0.5, 0, 0] @ right
    heading = draw(*v.shape)

    def along(function):
        return lambda t: jax.jvp(function, (t,), (1.0,))[1]

    def path(t):
        return term.prox(v + t.astype(complex) * heading)

    run = jax.jit(lambda t: (path(t), along(path)(t), along(along(path))(t)))
    here, ahead, behind = (run(np.float64(t)) for t in (0, 1e-6, -1e-6))
    for order in (1, 2):
        assert_allclose(here[order], (ahead[order - 1] - behind[order - 1]) / 2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("term", "v"),
    [
        (prox.Nuclear(9.0), [[0.3, 1.1], [0.7, -0.2]]),
        (prox.AffineSet([[0.3, 1.1], [0.7, -0.2]], 1), [1.0, 2.0]),
        (prox.BoxHyperplane(0, 1, [0.3, 0.7, 1.1], 0.9), [50.0, 0.0, -50.0]),
    ],
)
def test_a_locally_constant_prox_has_a_jacobian_of_exactly_zero(term, v):
    """The implicit derivative cannot tell a Jacobian of rounding noise from a singular system."""
    assert_array_equal(jax.jit(jax.jacrev(term.prox))(np.array(v)), 0)


def test_large_spectral_projections_are_inside_in_float32():
    v = np.random.default_rng(0).normal(size=(100, 100)).astype(np.float32)
    for term in (prox.NuclearBall(1.0), prox.PSDCone()):
        assert prox_and_value(term, v)[1] == 0
        assert term(v) == np.inf


@pytest.mark.parametrize(
    "term", [prox.TV1D(1), prox.Isotonic(), prox.Slope(1), prox.BoxHyperplane(0, 1, 1, 1)], ids=repr
)
def test_searches_end_and_pass_on_nan(term):
    assert np.isnan(prox_and_value(term, np.array([1, np.nan, 0.0]))[0]).any()
    assert prox_and_value(term, np.array([np.inf, -np.inf, 0.0]))[0].shape == (3,)


@pytest.mark.x64
def test_real_and_complex_leaves_mix():
    x = prox_and_value(prox.Slope([2.0, 1.0]), (np.array(3 + 4j), np.array([-3.0])))[0]
    assert_allclose(x[0], 1.8 + 2.4j)
    assert x[1].dtype == float and x[1] == -2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: prox.TV1D(1).prox(np.ones((2, 2))), "AlongAxis"),
        (lambda: prox.Isotonic().prox({"a": np.ones(2)}), "one nonempty vector"),
        (lambda: prox.Nuclear(1).prox(np.ones(2)), "one nonempty matrix"),
        (lambda: prox.PSDCone().prox(np.ones((2, 3))), "square"),
        (lambda: prox.Slope([1, 2]), "`weights` must be sorted"),
        (lambda: prox.Slope([1, -1]), "`weights` must be zero or positive"),
        (lambda: prox.Slope([2, 1]).prox(np.ones(3)), "3 entries"),
        (lambda: prox.Hyperplane([0, 0], 1), "empty"),
        (lambda: prox.Halfspace(0, -1), "empty"),
        (lambda: prox.Hyperplane([1j, 1], 1).prox(np.ones(2)), "`a` is complex"),
        (lambda: prox.AffineSet([[1, 1], [2, 2]], [1, 3]).prox(np.ones(2)), "empty"),
        (lambda: prox.AffineSet([[1, 1]], [[1]]), "`b` must have shape"),
        (lambda: prox.AffineSet([[1, 1]], 1).prox(np.ones(3)), "3 entries"),
        (lambda: prox.AffineSet([[1, np.nan]], 1), "`A` must be finite"),
        (lambda: prox.AffineSet(scipy.sparse.eye(2), 1), "dense"),
        (lambda: prox.BoxHyperplane(0, 1, 1, 3).prox(np.ones(2)), "empty"),
        (lambda: prox.BoxHyperplane(1, 0, 1, 0), "BoxHyperplane: `lower` must be at most"),
        (lambda: prox.BoxHyperplane(0, 1, [1, 1, 1], 1).prox(np.ones(2)), "`a` has shape"),
    ],
)
def test_wrong_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize(
    "make",
    [
        lambda t: prox.BoxHyperplane(0, 1, 1, t),
        lambda t: prox.AffineSet([[1, 1], [2, 2]], [t, 2.0]),
        lambda t: prox.Hyperplane(3 - t, 1),
        lambda t: prox.Slope([2.0, t]),
    ],
)
def test_traced_wrong_input_breaks_a_rule(make):
    verdicts = jax.jit(jax.vmap(lambda t: is_valid(make(t).bind(jnp.ones(2)))))(jnp.array([1.0, 3.0]))
    assert verdicts.tolist() == [True, False]


def test_the_guard_against_the_deadlock_of_lapack_follows_the_platform_of_the_data(monkeypatch):
    """On a host with a GPU, a batch on the CPU is still factorised in a loop, and one on the GPU is not."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_FEW_CORES", np.inf)
    traced = jax.jit(jax.vmap(devices.without_deadlock(jnp.linalg.cholesky))).trace(np.ones((3, 2, 2)))
    loops = ["stablehlo.while" in traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda")]
    assert loops == [True, False]


def test_log_det_is_finite_at_an_ill_conditioned_prox_and_infinite_outside_its_domain():
    term, rotation = prox.LogDet(), np.linalg.qr(np.random.default_rng(0).normal(size=(20, 3, 3)))[0]
    v = (rotation * [1e5, 1, -1e5]) @ rotation.mT  # the prox has the eigenvalues 1e5, 1.6 and 1e-5
    assert np.isfinite(jax.vmap(lambda v: term.value(term.prox(v)))(v.astype(np.float32))).all()
    for outside in ([[1, 0], [0, 0]], [[1, 1.01], [1.01, 1]], [[-1, 0], [0, -1]]):
        assert term.value(np.float32(outside)) == np.inf
