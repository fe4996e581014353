"""Nonsmooth terms h: penalties and constraints with a cheap proximal map."""

from jaxprox.core.term import Separable, Term
from jaxprox.prox.bounds import Box, LInfBall, NonNegative
from jaxprox.prox.concave import MCP, SCAD
from jaxprox.prox.custom import Custom
from jaxprox.prox.euclidean import L2, L2Ball
from jaxprox.prox.groups import GroupL1, GroupL2Ball, SparseGroupL1
from jaxprox.prox.lasso import L1, ElasticNet, SquaredL2
from jaxprox.prox.simplex import L1Ball, LInf, Simplex

__all__ = [
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "Box",
    "Custom",
    "ElasticNet",
    "GroupL1",
    "GroupL2Ball",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "NonNegative",
    "Separable",
    "Simplex",
    "SparseGroupL1",
    "SquaredL2",
    "Term",
]
