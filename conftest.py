"""Tests and docstring examples run with float64 available, on four simulated devices."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox

# The suite's time is compilation, so LLVM's optimiser is turned down. Speed is measured in benchmarks/.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True, scope="session")
def doctest_names(doctest_namespace):
    """The names that the examples take for granted."""
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxprox=jaxprox)
    doctest_namespace.update(
        {name: getattr(jaxprox, name) for name in ("linops", "losses", "methods", "prox")}
    )
