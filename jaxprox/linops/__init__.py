"""Linear operators: matrices, matrix-free maps and the usual operators of imaging."""

from jaxprox.linops.convolution import Convolution
from jaxprox.linops.diagonal import Identity, Mask
from jaxprox.linops.downsample import Downsample
from jaxprox.linops.function import FromFunction
from jaxprox.linops.gradient import Gradient
from jaxprox.linops.operator import Dense, Operator, ShardedSparse, Sparse, as_operator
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
    "ShardedSparse",
    "Sparse",
    "Wavelet",
    "as_operator",
]
