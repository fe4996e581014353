"""Bridges to other libraries: a drop-in for JAXopt's proximal solvers, and prox terms for Optax."""

from jaxprox.compat import jaxopt, optax

__all__ = ["jaxopt", "optax"]
