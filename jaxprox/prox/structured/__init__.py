"""Terms that couple the entries of x: chains, sorted norms, spectra, cones and affine constraints."""

from jaxprox.prox.structured.affine import AffineSet
from jaxprox.prox.structured.box_hyperplane import BoxHyperplane
from jaxprox.prox.structured.chains import TV1D, Isotonic, Slope
from jaxprox.prox.structured.cones import PSDCone, SecondOrderCone
from jaxprox.prox.structured.hyperplane import Halfspace, Hyperplane
from jaxprox.prox.structured.log_det import LogDet
from jaxprox.prox.structured.nuclear import Nuclear, NuclearBall

__all__ = [
    "TV1D",
    "AffineSet",
    "BoxHyperplane",
    "Halfspace",
    "Hyperplane",
    "Isotonic",
    "LogDet",
    "Nuclear",
    "NuclearBall",
    "PSDCone",
    "SecondOrderCone",
    "Slope",
]
