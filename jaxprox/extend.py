"""What you need to write a method, a term, a loss or an operator. The page on extending has examples."""

from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import Range
from jaxprox.linops import Operator
from jaxprox.problem.loss import Loss
from jaxprox.problem.problem import Point, Problem
from jaxprox.problem.term import Term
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
