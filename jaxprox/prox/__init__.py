"""Nonsmooth terms h: penalties and constraints with a cheap proximal map."""

from jaxprox.problem.term import Scaled, Separable, Term
from jaxprox.prox.bounds import Box, LInfBall, NonNegative
from jaxprox.prox.composed import Composed, LinearConstraint
from jaxprox.prox.concave import MCP, SCAD
from jaxprox.prox.counting import L0, KSparse
from jaxprox.prox.custom import Custom
from jaxprox.prox.entropy import Entropy
from jaxprox.prox.euclidean import L2, L2Ball
from jaxprox.prox.groups import GroupL1, GroupL2Ball, SparseGroupL1
from jaxprox.prox.lasso import L1, ElasticNet, SquaredL2
from jaxprox.prox.nonlinear import NonlinearConstraint
from jaxprox.prox.scalar import Hinge, Huber, LogBarrier
from jaxprox.prox.simplex import L1Ball, LInf, Simplex
from jaxprox.prox.structured import (
    TV1D,
    AffineSet,
    BoxHyperplane,
    Halfspace,
    Hyperplane,
    Isotonic,
    LogDet,
    Nuclear,
    NuclearBall,
    PSDCone,
    SecondOrderCone,
    Slope,
)
from jaxprox.prox.total_variation import TV
from jaxprox.prox.transforms.additive import PlusLinear, PlusQuadratic
from jaxprox.prox.transforms.along_axis import AlongAxis
from jaxprox.prox.transforms.conjugate import Conjugate
from jaxprox.prox.transforms.coordinates import Precomposed, Translated

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "TV",
    "TV1D",
    "AffineSet",
    "AlongAxis",
    "Box",
    "BoxHyperplane",
    "Composed",
    "Conjugate",
    "Custom",
    "ElasticNet",
    "Entropy",
    "GroupL1",
    "GroupL2Ball",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Isotonic",
    "KSparse",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LinearConstraint",
    "LogBarrier",
    "LogDet",
    "NonNegative",
    "NonlinearConstraint",
    "Nuclear",
    "NuclearBall",
    "PSDCone",
    "PlusLinear",
    "PlusQuadratic",
    "Precomposed",
    "Scaled",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "Slope",
    "SparseGroupL1",
    "SquaredL2",
    "Term",
    "Translated",
]
