"""Every operator in the catalogue is held to the same laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import linops
from tests.linops.catalogue import CATALOGUE, draw

pytestmark = pytest.mark.x64


def each(entries):
    cases = [
        pytest.param(entry, id=name, marks=[pytest.mark.devices] * ("sharded" in name))
        for name, entry in entries.items()
    ]
    return pytest.mark.parametrize("entry", cases)


every_entry = each(CATALOGUE)
WITH_PARAMETER = {name: entry for name, entry in CATALOGUE.items() if entry.parameter is not None}


@pytest.mark.medium
@pytest.mark.devices
def test_every_exported_operator_has_an_entry():
    exported = {item for name in linops.__all__ if isinstance(item := getattr(linops, name), type)}
    assert exported - {linops.Operator} <= {type(entry.operator()) for entry in CATALOGUE.values()}


@jax.jit
def _both_ways(A, pairs):
    return [(jax.vmap(A)(x), jax.vmap(A.H)(y)) for x, y in pairs]


@every_entry
def test_products_match_the_matrix_and_keep_their_precision(entry):
    A, matrix = entry.operator(), entry.matrix()
    assert A.output_shape == entry.reference(entry.parameter, np.zeros(A.input_shape)).shape
    pairs = [
        [
            draw(2, *shape, complex=dtype.kind == "c").astype(dtype)
            for shape in (A.input_shape, A.output_shape)
        ]
        for dtype in map(np.dtype, ["float32", "complex128"])
    ]
    for (x, y), (Ax, AHy) in zip(pairs, jax.device_get(_both_ways(A, pairs)), strict=True):
        dtype = np.result_type(x, np.complex64) if np.iscomplexobj(matrix) else x.dtype
        assert (Ax.shape, AHy.shape, Ax.dtype, AHy.dtype) == (y.shape, x.shape, dtype, dtype)
        tolerance = 50 * np.finfo(dtype).eps * np.linalg.norm(matrix, 2)
        assert_allclose(Ax.reshape(2, -1), x.reshape(2, -1) @ matrix.T, rtol=0, atol=tolerance)
        assert_allclose(AHy.reshape(2, -1), y.reshape(2, -1) @ matrix.conj(), rtol=0, atol=tolerance)
        assert abs(np.vdot(y, Ax) - np.vdot(AHy, x)) < tolerance * np.linalg.norm(x)


@every_entry
def test_an_operator_bound_to_a_real_x_keeps_any_precision(entry):
    for real, complex in [("float32", "complex64"), ("float64", "complex128")]:
        A = entry.operator().bind(np.zeros((), real))
        x, y = jax.ShapeDtypeStruct(A.input_shape, complex), jax.ShapeDtypeStruct(A.output_shape, complex)
        assert jax.eval_shape(lambda x, A=A: A.forward(x), x).dtype == complex
        assert jax.eval_shape(lambda y, A=A: A.backward(y), y).dtype == complex
        assert jax.tree.structure(A.bind(np.zeros((), real))) == jax.tree.structure(A)


@pytest.mark.medium
@pytest.mark.quick(16)
@every_entry
def test_the_norm_bound_is_safe_and_tight(entry):
    ratio = float(entry.operator().norm_bound()) / np.linalg.norm(entry.matrix(), 2)
    assert 1 - 1e-14 <= ratio <= (1 if entry.exact_norm else 1.02) + 1e-12


@pytest.mark.medium
@each(WITH_PARAMETER)
def test_derivatives_in_the_parameter(entry):
    A, p = entry.operator(), entry.parameter
    complex = np.iscomplexobj(p)
    x, y = draw(*A.input_shape, complex=complex), draw(*A.output_shape, complex=complex)
    direction = draw(*p.shape, complex=complex, seed=1)

    def pairings(p):
        A = entry.build(p)
        return jnp.vdot(y, A(x)).real + 2 * jnp.vdot(A.H(y), x).real

    @jax.jit
    def slopes(p):
        return jax.jvp(pairings, (p,), (direction,))[1], jnp.sum(jax.grad(pairings)(p) * direction).real

    expected = 3 * np.vdot(y, entry.matrix(direction) @ x.ravel()).real
    assert_allclose(slopes(p), expected, rtol=1e-12)
