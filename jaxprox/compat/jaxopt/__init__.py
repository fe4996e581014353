"""The interface of JAXopt 0.8.5's proximal and projected gradient solvers, on the engine of jaxprox."""

from jaxprox.compat.jaxopt import projection, prox
from jaxprox.compat.jaxopt.solvers import ProjectedGradient, ProximalGradient
from jaxprox.compat.jaxopt.state import OptStep, ProxGradState

__all__ = ["OptStep", "ProjectedGradient", "ProxGradState", "ProximalGradient", "projection", "prox"]
