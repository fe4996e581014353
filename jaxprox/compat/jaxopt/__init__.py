"""The interface of JAXopt 0.8.5's proximal, bounded and quadratic solvers, on the engine of jaxprox."""

from jaxprox.compat.jaxopt import projection, prox
from jaxprox.compat.jaxopt.lbfgsb import LBFGSB
from jaxprox.compat.jaxopt.quadratic import OSQP, BoxOSQP
from jaxprox.compat.jaxopt.solvers import ProjectedGradient, ProximalGradient
from jaxprox.compat.jaxopt.state import KKTSolution, OptStep, ProxGradState

__all__ = [
    "LBFGSB",
    "OSQP",
    "BoxOSQP",
    "KKTSolution",
    "OptStep",
    "ProjectedGradient",
    "ProxGradState",
    "ProximalGradient",
    "projection",
    "prox",
]
