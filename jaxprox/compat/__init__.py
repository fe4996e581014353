"""Bridges to other libraries: drop-ins for JAXopt and for qpax, and prox terms for Optax."""

from jaxprox.compat import jaxopt, optax, qpax

__all__ = ["jaxopt", "optax", "qpax"]
