"""Certified, parameter-free accelerated proximal methods in JAX."""

from jaxprox import extend, linops, losses, methods, plot, prox
from jaxprox.driver.solve import solve
from jaxprox.driver.solver import Solver
from jaxprox.problem.problem import Problem
from jaxprox.results.cross_validation import CrossValidation
from jaxprox.results.solution import History, Solution
from jaxprox.results.status import ConvergenceError, ConvergenceWarning, Status
from jaxprox.storage.states import load_state, save_state
from jaxprox.tuning.cross_validation import cross_validate
from jaxprox.tuning.lambda_max import lambda_max
from jaxprox.tuning.path import path

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "CrossValidation",
    "History",
    "Problem",
    "Solution",
    "Solver",
    "Status",
    "cross_validate",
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
