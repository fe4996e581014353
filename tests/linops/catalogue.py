"""Small examples of every operator, each with a dense matrix computed without jaxprox."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import scipy.ndimage
import scipy.sparse
from jax.experimental import sparse as jsparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxprox import linops


class Entry(NamedTuple):
    """`build(p)` is the operator, and `reference(p, x)` applies it in NumPy. Both are linear in p."""

    build: Callable[[Any], linops.Operator]
    reference: Callable[[Any, np.ndarray], np.ndarray]
    parameter: Any = None
    exact_norm: bool = False

    def operator(self):
        return self.build(self.parameter)

    def matrix(self, parameter=None):
        """The matrix that acts on the flattened x."""
        parameter = self.parameter if parameter is None else parameter
        shape = self.operator().input_shape
        basis = np.eye(np.prod(shape)).reshape(-1, *shape)
        return np.stack([np.ravel(self.reference(parameter, x)) for x in basis], axis=1)


def draw(*shape, complex=False, seed=0):
    real, imaginary = np.random.default_rng([seed, *shape]).normal(size=(2, *shape))
    return real + 1j * imaginary if complex else real


def wavelet_reference(x, wavelet, levels):
    with warnings.catch_warnings(action="ignore"):  # about filters that wrap around a short signal
        return pywt.coeffs_to_array(pywt.wavedecn(x, wavelet, "periodization", levels))[0]


def convolution_reference(kernel, x, boundary):
    return scipy.ndimage.convolve(x, kernel, mode={"reflexive": "reflect", "periodic": "wrap"}[boundary])


def _gradient(_, x):
    return np.stack([np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)])


def _convolution(kernel, shape, boundary, exact_norm=False):
    return Entry(
        lambda p: linops.Convolution(p, shape, boundary),
        lambda p, x: convolution_reference(p, x, boundary),
        kernel,
        exact_norm,
    )


def _wavelet(shape, *options):
    return Entry(
        lambda _: linops.Wavelet(shape, *options), lambda _, x: wavelet_reference(x, *options), None, True
    )


def _downsample(shape, factor, mode, reference):
    return Entry(lambda _: linops.Downsample(shape, factor, mode), lambda _, x: reference(x), None, True)


# A 6×5 pattern, sorted by row. Entry (0, 1) occurs twice; rows 2 and 5 and column 2 are empty.
ROWS, COLUMNS = np.array([[0, 0, 0, 1, 3, 3, 3, 3, 4], [1, 4, 1, 0, 0, 1, 3, 4, 3]], np.int32)
POINTERS, VALUES = np.searchsorted(ROWS, np.arange(7)).astype(np.int32), draw(9)


def _coo(values):
    return scipy.sparse.coo_array((values, (ROWS, COLUMNS)), shape=(6, 5))


def _bcoo(values):
    with_indices = (jnp.asarray(values), np.stack([ROWS, COLUMNS], axis=1))
    return jsparse.BCOO(with_indices, shape=(6, 5))


def _bcsr(values):
    return jsparse.BCSR((jnp.asarray(values), COLUMNS, POINTERS), shape=(6, 5))


def _scipy(make):
    return Entry(lambda _: linops.as_operator(make(_coo(VALUES))), lambda _, x: _coo(VALUES) @ x)


def _jax_sparse(make, values):
    return Entry(lambda p: linops.Sparse(make(p)), lambda p, x: _coo(p) @ x, values)


def _sharded(values, kind):
    def build(_):
        mesh = jax.make_mesh((4,), ("parts",), axis_types=(kind,))
        return linops.ShardedSparse(_coo(values), NamedSharding(mesh, PartitionSpec("parts")))

    return Entry(build, lambda _, x: _coo(values) @ x)


_KEPT = draw(4, 4) > 0
_COMPLEX = draw(5, 3, complex=True)

CATALOGUE = {
    "dense": Entry(linops.Dense, np.matmul, draw(4, 3)),
    "dense-complex": Entry(linops.as_operator, np.matmul, draw(3, 4, complex=True)),
    **{
        f"sparse-{name}-{kind}": _scipy(getattr(scipy.sparse, f"{name}_{kind}"))
        for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
        for kind in ("array", "matrix")
    },
    "sparse-bcoo": _jax_sparse(_bcoo, VALUES),
    "sparse-bcsr-complex": _jax_sparse(_bcsr, draw(9, complex=True)),
    "sharded": _sharded(VALUES, AxisType.Auto),
    "sharded-explicit-complex": _sharded(draw(9, complex=True), AxisType.Explicit),
    "identity": Entry(lambda _: linops.Identity((2, 3)), lambda _, x: x, None, True),
    "mask": Entry(lambda _: linops.Mask(_KEPT), lambda _, x: _KEPT * x, None, True),
    "mask-complex": Entry(linops.Mask, np.multiply, draw(5, complex=True), True),
    "gradient": Entry(lambda _: linops.Gradient((4, 3)), _gradient, None, True),
    "gradient-flat-axis": Entry(lambda _: linops.Gradient((2, 1, 3)), _gradient, None, True),
    "subsample": _downsample((5, 6), (2, 3), "subsample", lambda x: x[::2, ::3]),
    "block-sum": _downsample((4, 9), (2, 9), "sum", lambda x: x.reshape(2, 2, 1, 9).sum((1, 3))),
    "block-mean": _downsample((4, 2), 2, "mean", lambda x: x.reshape(2, 2, 1, 2).mean((1, 3))),
    "convolution-reflexive": _convolution(draw(2, 3), (5, 4), "reflexive"),
    "convolution-periodic-complex": _convolution(draw(4, complex=True), (7,), "periodic", exact_norm=True),
    "convolution-fft": _convolution(draw(6, 5), (7, 6), "reflexive"),
    "wavelet-haar": _wavelet((4, 8), "haar", 2),
    "wavelet-db2": _wavelet((8,), "db2", 2),
    "function": Entry(
        lambda p: linops.FromFunction(lambda x: jnp.cumsum(p.astype(x.dtype) * x)[1:], 5),
        lambda p, x: np.cumsum(p * x)[1:],
        draw(5),
    ),
    "function-fft": Entry(lambda _: linops.FromFunction(jnp.fft.fft, 4), lambda _, x: np.fft.fft(x)),
    "function-real-only": Entry(
        lambda _: linops.FromFunction(jnp.fft.rfft, 4, dtype=float), lambda _, x: np.fft.rfft(x)
    ),
    "blur-of-wavelet": Entry(
        lambda p: linops.Convolution(p, (4,)) @ linops.Wavelet(4).H,
        lambda p, x: convolution_reference(p, pywt.idwt(x[:2], x[2:], "haar"), "reflexive"),
        np.array([0.25, 0.5, 0.25]),
        True,
    ),
    "function-of-matrix": Entry(
        lambda p: -linops.FromFunction(jnp.diff, 5) @ p, lambda p, x: -np.diff(p @ x), _COMPLEX
    ),
    "scaled-transpose": Entry(
        lambda p: p * linops.Dense(_COMPLEX).T, lambda p, x: p * _COMPLEX.T @ x, np.array(1 - 2j)
    ),
}
