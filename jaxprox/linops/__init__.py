"""Linear operators: matrices, matrix-free maps and the usual operators of imaging."""

from jaxprox.linops.base import Operator
from jaxprox.linops.convert import as_operator
from jaxprox.linops.convolution import Convolution
from jaxprox.linops.dense import Dense
from jaxprox.linops.diagonal import Identity, Mask
from jaxprox.linops.downsample import Downsample
from jaxprox.linops.function import FromFunction
from jaxprox.linops.gradient import Gradient
from jaxprox.linops.sparse import Sparse
from jaxprox.linops.wavelet import Wavelet

__all__ = [
    "Convolution",
    "Dense",
    "Downsample",
    "FromFunction",
    "Gradient",
    "Identity",
    "Mask",
    "Operator",
    "Sparse",
    "Wavelet",
    "as_operator",
]
