"""Certified, parameter-free accelerated proximal methods in JAX."""

from jaxprox import extend, linops, losses, methods, plot, prox
from jaxprox.core.problem import Problem
from jaxprox.core.solution import History, Solution
from jaxprox.core.status import ConvergenceError, ConvergenceWarning, Status
from jaxprox.driver.path import lambda_max, path
from jaxprox.driver.solve import solve
from jaxprox.driver.storage import load_state, save_state

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "History",
    "Problem",
    "Solution",
    "Status",
    "extend",
    "lambda_max",
    "linops",
    "load_state",
    "losses",
    "methods",
    "path",
    "plot",
    "prox",
    "save_state",
    "solve",
]
