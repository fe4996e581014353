"""What you need to write a method, a term, a loss or an operator. The page on extending has examples."""

from jaxprox.core.arrays import Scalar as Scalar
from jaxprox.core.loss import Loss
from jaxprox.core.node import Range, scalar, static
from jaxprox.core.problem import Point, Problem
from jaxprox.core.term import Term
from jaxprox.linops import Operator
from jaxprox.stepping.line_search import LineSearch
from jaxprox.stepping.method import Method
from jaxprox.stepping.moduli import Assumption, Moduli
from jaxprox.stepping.oracle import Oracle, Parts
from jaxprox.stepping.state import State
from jaxprox.stepping.step import Proposal, Step

__all__ = [
    "Assumption",
    "LineSearch",
    "Loss",
    "Method",
    "Moduli",
    "Operator",
    "Oracle",
    "Parts",
    "Point",
    "Problem",
    "Proposal",
    "Range",
    "State",
    "Step",
    "Term",
    "scalar",
    "static",
]
