"""What is particular to one operator, and the errors for bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.sparse
from numpy.testing import assert_allclose

from jaxprox import linops
from jaxprox.inputs.node import is_valid
from jaxprox.linops.wavelet import _daubechies
from tests.linops.catalogue import convolution_reference, draw, wavelet_reference


@pytest.mark.x64
@pytest.mark.parametrize("moments", range(1, 11))
def test_wavelet_filters_match_pywavelets(moments):
    wavelet = pywt.Wavelet(f"db{moments}")
    assert_allclose(_daubechies(moments), [wavelet.rec_lo, wavelet.rec_hi], rtol=0, atol=1e-14)


@pytest.mark.x64
@pytest.mark.parametrize(("shape", "wavelet", "levels"), [((8, 12), "db3", 1), ((4,), "db4", 2)])
def test_long_wavelets_match_pywavelets_and_invert(shape, wavelet, levels):
    W, x = linops.Wavelet(shape, wavelet, levels), draw(*shape)
    assert_allclose(W(x), wavelet_reference(x, wavelet, levels), atol=1e-13)
    assert_allclose(W.H(W(x)), x, atol=1e-13)


@pytest.mark.x64
@pytest.mark.parametrize(("boundary", "mode"), [("reflexive", "symmetric"), ("periodic", "wrap")])
@pytest.mark.parametrize("taps", [1, 8, 27])
def test_a_kernel_may_be_longer_than_the_signal(boundary, mode, taps):
    kernel, x = draw(taps), draw(3)
    extended = np.pad(np.eye(3), [(30, 30), (0, 0)], mode)
    matrix = sum(kernel[j] * extended[30 + taps // 2 - j :][:3] for j in range(taps))
    A = linops.Convolution(kernel, 3, boundary)
    assert_allclose(jax.jit(lambda x: (A(x), A.H(x)))(x), [matrix @ x, x @ matrix], atol=1e-13)


def test_integers_take_the_precision_of_the_other_side():
    blurred = linops.Convolution([1, 2], 3)(np.float32([1, 2, 4]))
    assert blurred.dtype == linops.Dense(np.eye(2, dtype="float32"))([1, 2]).dtype == np.float32
    assert_allclose(blurred, convolution_reference([1, 2], [1, 2, 4], "reflexive"))


def test_a_boolean_mask_hides_nan():
    assert_allclose(linops.Mask([True, False])([1.0, np.nan]), [1, 0])


@pytest.mark.x64
def test_matmul_applies_to_an_image_and_composes_with_a_matrix():
    image, left, right = draw(3, 3), draw(2, 3), draw(3, 3, seed=1)
    assert_allclose(linops.Identity((3, 3)) @ image, image)
    for wrap in (np.asarray, jnp.asarray, scipy.sparse.csr_array):
        A = wrap(left) @ (linops.Identity(3) @ wrap(right))
        assert_allclose(A @ image[0], left @ right @ image[0])


def test_scalars_of_any_kind_scale_from_either_side():
    A = linops.Identity(2)
    for factor in (2, 2.0, np.float32(2), jnp.asarray(2.0)):
        assert_allclose([(factor * A)([1.0, 2.0]), (A * factor)([1.0, 2.0])], [[2, 4], [2, 4]])
    assert A.H.H is A.T.T is A


@pytest.mark.x64
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_norm_bound_on_hard_spectra(dtype):
    size = 2000
    hidden = np.append(np.linspace(0, 0.97, size - 1), 1)
    rank_one = np.arange(size) == 7
    spectra = np.array(
        [hidden, 1e25 * hidden, 1e-25 * hidden, rank_one, np.ones(size), np.zeros(size)], dtype
    )
    bounds = jax.vmap(lambda s: (linops.Mask(s) @ linops.Mask(np.ones(size, bool))).norm_bound())(spectra)
    assert bounds.dtype == dtype
    assert_allclose(bounds, 1.02 * spectra.max(axis=1), rtol=1e-4)


def test_norm_bound_of_a_composition_is_not_a_loose_product():
    assert (linops.Mask([1.0, 0.01]) @ linops.Mask([0.01, 1.0])).norm_bound() == pytest.approx(0.0102)


def test_norm_bound_is_constant_in_derivatives():
    assert jax.grad(lambda c: (c * linops.FromFunction(lambda x: c * x, 2)).norm_bound())(2.0) == 0


def test_closed_over_data_become_leaves_and_are_read_at_each_call():
    data = {"weights": np.array([1.0, 2.0])}
    A, x = linops.FromFunction(lambda x: data["weights"] * x, 2), np.ones(2)
    first = A.bind(x)
    data["weights"] = np.array([3.0, 4.0])
    other = linops.FromFunction(lambda x: data["weights"] * x, 2).bind(x)
    assert jax.tree.structure(first) == jax.tree.structure(other)
    assert_allclose([first(x), A(x), jax.tree.map(lambda leaf: 2 * leaf, first)(x)], [[1, 2], [3, 4], [2, 4]])


def test_a_callable_pytree_keeps_its_leaves():
    A = linops.FromFunction(jax.tree_util.Partial(jnp.multiply, jnp.ones(2)), 2)
    assert_allclose(jax.tree.leaves(jax.grad(lambda A: A([3.0, 4.0]).sum())(A)), [[3, 4]])


@pytest.mark.parametrize("function", [jnp.conj, jnp.imag])
def test_a_real_linear_function_has_the_real_adjoint(function):
    A, x, y = linops.FromFunction(function, 3), draw(3, complex=True), draw(3, complex=True, seed=1)
    assert_allclose(A(x), function(x))
    assert np.vdot(y, A(x)).real == pytest.approx(np.vdot(A.H(y), x).real)


def test_a_traced_offset_makes_the_operator_invalid():
    def valid(offset):
        return is_valid(linops.FromFunction(lambda x: x + offset, 2).bind(offset))

    assert jax.jit(jax.vmap(valid))(jnp.array([0.0, 1.0])).tolist() == [True, False]


@pytest.mark.parametrize(
    "function",
    [jnp.square, jnp.abs, jax.nn.relu, jnp.sort, lambda x: x + jnp.sign(x), lambda x: x - 1, jnp.ones_like],
)
def test_a_function_that_is_not_linear_is_refused_under_jit_too(function):
    with pytest.raises(ValueError, match="`function` must be linear"):
        linops.FromFunction(function, 3)
    with pytest.raises(ValueError, match="`function` must be linear"):
        jax.jit(lambda x: linops.FromFunction(function, 3)(x))(np.ones(3))


def test_a_cast_to_integers_is_not_linear():
    with pytest.raises(ValueError, match="doubling x"):
        linops.FromFunction(lambda x: x.astype(int).astype(float), 20)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: linops.Identity(3)(np.ones((3, 1))), ValueError, r"\(3, 1\).*takes shape \(3,\)"),
        (lambda: linops.Identity(3) @ np.ones(1), ValueError, "takes shape"),
        (lambda: linops.Identity(3) @ np.ones((2, 2)), ValueError, "B gives shape"),
        (lambda: linops.Identity(3) @ jnp.cumsum, TypeError, "FromFunction"),
        (lambda: linops.Identity(3)(linops.Identity(3)), TypeError, "A @ B"),
        (lambda: linops.Identity(3) * np.ones(3), TypeError, "Use `@`"),
        (lambda: np.nan * linops.Identity(3), ValueError, "`factor` must be finite"),
        (lambda: linops.Identity(2.5), TypeError, "`shape`"),
        (lambda: linops.Gradient((3, 0)), ValueError, "`shape` must be positive"),
        (lambda: linops.Gradient(()), ValueError, "at least one axis"),
        (lambda: linops.Mask(True), ValueError, "`mask`"),
        (lambda: linops.Convolution([1.0], (3, 3)), ValueError, "`kernel`"),
        (lambda: linops.Convolution([1.0], 3, "reflect"), ValueError, "`boundary`.*'reflexive'"),
        (lambda: linops.Wavelet(12, levels=3), ValueError, "multiple of 8"),
        (lambda: linops.Wavelet(8, "sym4"), ValueError, "`wavelet`"),
        (lambda: linops.Wavelet(8, levels=0), ValueError, "`levels`"),
        (lambda: linops.Downsample(5, 2, "mean"), ValueError, "must divide"),
        (lambda: linops.Downsample((4, 4), (2,)), ValueError, "one for each axis"),
        (lambda: linops.FromFunction(np.eye(2), 2), TypeError, "callable"),
        (lambda: linops.FromFunction(lambda x: (x, x), 2), TypeError, "one floating array"),
        (lambda: linops.FromFunction(np.asarray, 2), TypeError, "written in JAX"),
        (lambda: linops.FromFunction(jnp.fft.rfft, 2)([1j, 0]), ValueError, "pass that as `dtype`"),
        (lambda: linops.as_operator(np.ones(3), "Q"), ValueError, "`Q` must be a matrix"),
        (lambda: linops.Sparse(np.eye(2)), TypeError, "SciPy sparse"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
