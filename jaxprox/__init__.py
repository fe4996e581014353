"""Certified, parameter-free accelerated proximal methods in JAX."""

from jaxprox.core.status import ConvergenceError, ConvergenceWarning, Status

__all__ = ["ConvergenceError", "ConvergenceWarning", "Status"]
