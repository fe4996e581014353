"""Tests and docstring examples run with float64 available, on four simulated devices."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox

# The suite's time is compilation, which these flags cut to a quarter. The notebooks, the demo and the
# benchmarks run with XLA's defaults.
_QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):  # XLA stops at a flag that it does not know
    _QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_QUICK}"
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
